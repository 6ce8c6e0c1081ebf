// A UDT peer on the reference library, for tests and benchmarks. Arguments are
// key=value; package libudt documents them. It prints "ready" once it is bound,
// then one line of JSON.
#include <netdb.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <cstring>
#include <iostream>
#include <map>
#include <string>
#include <thread>
#include <vector>

#include <udt/udt.h>

namespace {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;
using Bytes = std::vector<char>;

constexpr int kBlockBytes = 1456 * 720;  // whole packets, about 1 MB
constexpr int kPingBytes = 64;

std::map<std::string, std::string> arguments;

[[noreturn]] void fail(const std::string& why) {
  std::cerr << why << std::endl;
  _exit(1);
}

const std::string& text(const std::string& key) {
  auto found = arguments.find(key);
  if (found == arguments.end()) fail("missing argument " + key);
  return found->second;
}

int64_t number(const std::string& key) { return std::stoll(text(key)); }

int check(int result, const char* call) {
  if (result < 0) fail(std::string(call) + ": " + UDT::getlasterror().getErrorMessage());
  return result;
}

// Returns 0 at the end of the connection.
int checkRead(int result) {
  if (result < 0 && UDT::getlasterror().getErrorCode() == CUDTException::ECONNLOST) return 0;
  return check(result, "recv");
}

// FNV-1a, 64 bits.
struct Hash {
  uint64_t sum = 0xcbf29ce484222325;
  Hash& add(const char* data, size_t n) {
    for (size_t i = 0; i < n; i++) sum = (sum ^ uint8_t(data[i])) * 0x100000001b3;
    return *this;
  }
};

// The twin of generator in data.go.
struct Generator {
  uint64_t state = number("seed");
  uint32_t next() { return (state = state * 6364136223846793005 + 1442695040888963407) >> 32; }
  Bytes bytes(size_t n) {
    Bytes data(n);
    for (char& b : data) b = next() >> 24;
    return data;
  }
};

template <typename T>
std::string json(const std::vector<T>& values) {
  std::string list;
  for (T value : values) list += (list.empty() ? "" : ",") + std::to_string(value);
  return "[" + list + "]";
}

template <typename T>
void setOption(UDTSOCKET s, UDTOpt name, T value) {
  check(UDT::setsockopt(s, 0, name, &value, sizeof value), "setsockopt");
}

addrinfo* resolve(const std::string& side) {
  addrinfo hints = {}, *found;
  hints.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV;
  if (getaddrinfo(text(side).c_str(), text(side + "-port").c_str(), &hints, &found)) fail("bad address " + text(side));
  return found;
}

UDTSOCKET establish() {
  addrinfo* local = resolve("local");
  UDTSOCKET s = check(UDT::socket(local->ai_family, number("message-bytes") ? SOCK_DGRAM : SOCK_STREAM, 0), "socket");
  if (int mss = number("mss")) setOption(s, UDT_MSS, mss);
  if (int buffer = number("buffer-bytes")) {
    setOption(s, UDT_FC, std::max(buffer / 1400, 25600));  // first, since it caps UDT_RCVBUF
    for (UDTOpt name : {UDT_SNDBUF, UDT_RCVBUF, UDP_SNDBUF, UDP_RCVBUF}) setOption(s, name, buffer);
  }
  setOption(s, UDT_RENDEZVOUS, text("role") == "rendezvous");
  check(UDT::bind(s, local->ai_addr, local->ai_addrlen), "bind");
  if (text("role") == "listen") {
    check(UDT::listen(s, 1), "listen");
    std::cout << "ready" << std::endl;
    sockaddr_storage peer;
    int size = sizeof peer;
    return check(UDT::accept(s, reinterpret_cast<sockaddr*>(&peer), &size), "accept");
  }
  std::cout << "ready" << std::endl;
  addrinfo* remote = resolve("remote");
  check(UDT::connect(s, remote->ai_addr, remote->ai_addrlen), "connect");
  return s;
}

void sendAll(UDTSOCKET s, const Bytes& data) {
  for (size_t at = 0; at < data.size();) at += check(UDT::send(s, &data[at], data.size() - at, 0), "send");
}

bool receiveAll(UDTSOCKET s, Bytes& data) {
  for (size_t at = 0, n; at < data.size(); at += n) {
    if (!(n = checkRead(UDT::recv(s, &data[at], data.size() - at, 0)))) return false;
  }
  return true;
}

// close reports success even if it gave up, so wait for the ACKs here.
void finishSending(UDTSOCKET s) {
  for (;; usleep(2000)) {
    int32_t waiting = 0, state = 0;
    int size = sizeof waiting;
    check(UDT::getsockopt(s, 0, UDT_STATE, &state, &size), "getsockopt");
    check(UDT::getsockopt(s, 0, UDT_SNDDATA, &waiting, &size), "getsockopt");
    if (waiting == 0) break;
    if (state != CONNECTED) fail("the connection broke with data unacknowledged");
  }
  check(UDT::close(s), "close");
}

void sendStream(UDTSOCKET s) {
  Generator generator;
  Hash hash;
  for (int64_t left = number("bytes"); left > 0; left -= kBlockBytes) {
    Bytes block = generator.bytes(std::min<int64_t>(left, kBlockBytes));
    hash.add(block.data(), block.size());
    sendAll(s, block);
  }
  finishSending(s);
  std::cout << "{\"Bytes\":" << number("bytes") << ",\"Hash\":" << hash.sum << "}" << std::endl;
}

void receiveStream(UDTSOCKET s) {
  Bytes block(kBlockBytes);
  Hash hash;
  int64_t total = 0;
  while (int n = checkRead(UDT::recv(s, block.data(), block.size(), 0))) {
    hash.add(block.data(), n);
    if ((total += n) == number("bytes")) break;
  }
  std::cout << "{\"Bytes\":" << total << ",\"Hash\":" << hash.sum << "}" << std::endl;
}

void sendMessages(UDTSOCKET s) {
  Generator generator;
  std::vector<uint64_t> hashes;
  for (int64_t i = 0; i < number("messages"); i++) {
    Bytes message = generator.bytes(8 + generator.next() % (number("message-bytes") - 7));
    hashes.push_back(Hash().add(message.data(), message.size()).sum);
    int ttl = number("ttl-ms") ? number("ttl-ms") : -1;
    check(UDT::sendmsg(s, message.data(), message.size(), ttl, number("in-order")), "sendmsg");
  }
  // The library's drop request also takes the packet after an expired message.
  if (number("ttl-ms")) check(UDT::sendmsg(s, ".", 1, -1, true), "sendmsg");
  check(UDT::sendmsg(s, ".", 1, -1, true), "sendmsg");
  finishSending(s);
  std::cout << "{\"Messages\":" << json(hashes) << "}" << std::endl;
}

void receiveMessages(UDTSOCKET s) {
  Bytes message(number("message-bytes") + 1);
  std::vector<uint64_t> hashes;
  for (int n; (n = checkRead(UDT::recvmsg(s, message.data(), message.size()))) > 1;) {
    hashes.push_back(Hash().add(message.data(), n).sum);
  }
  std::cout << "{\"Messages\":" << json(hashes) << "}" << std::endl;
}

Clock::duration duration() { return std::chrono::milliseconds(number("duration-ms")); }

void blast(UDTSOCKET s) {
  std::thread([s] {
    for (Bytes block = Generator().bytes(kBlockBytes); UDT::send(s, block.data(), block.size(), 0) >= 0;) {
    }
  }).detach();
  std::this_thread::sleep_for(duration());
  UDT::TRACEINFO info;
  check(UDT::perfmon(s, &info), "perfmon");
  std::cout << "{\"Sent\":" << info.pktSentTotal << ",\"Resent\":" << info.pktRetransTotal << "}" << std::endl;
}

void sink(UDTSOCKET s) {
  static std::atomic<int64_t> total;
  Bytes first(1);
  if (!receiveAll(s, first)) fail("nothing arrived");
  auto start = Clock::now();
  std::thread([s] {
    Bytes block(kBlockBytes);
    while (int n = checkRead(UDT::recv(s, block.data(), block.size(), 0))) total += n;
  }).detach();
  std::this_thread::sleep_for(duration());
  std::cout << "{\"Bytes\":" << total << ",\"Seconds\":" << Seconds(Clock::now() - start).count() << "}" << std::endl;
}

void ping(UDTSOCKET s) {
  Bytes data(kPingBytes);
  std::vector<int64_t> trips;
  for (auto start = Clock::now(), end = start + duration(); start < end; start = Clock::now()) {
    sendAll(s, data);
    if (!receiveAll(s, data)) fail("the echo ended");
    trips.push_back(std::chrono::nanoseconds(Clock::now() - start).count());
  }
  std::cout << "{\"RoundTrips\":" << json(trips) << "}" << std::endl;
}

void echo(UDTSOCKET s) {
  for (Bytes data(kPingBytes); receiveAll(s, data);) sendAll(s, data);
  std::cout << "{}" << std::endl;
}

}  // namespace

int main(int argc, char** argv) {
  for (int i = 1; i < argc; i++) {
    const char* equals = strchr(argv[i], '=');
    if (!equals) fail(std::string("not key=value: ") + argv[i]);
    arguments[std::string(argv[i], equals - argv[i])] = equals + 1;
  }
  bool messages = number("message-bytes") > 0;
  const std::map<std::string, void (*)(UDTSOCKET)> jobs = {
      {"send", messages ? sendMessages : sendStream},
      {"receive", messages ? receiveMessages : receiveStream},
      {"blast", blast}, {"sink", sink}, {"ping", ping}, {"echo", echo},
  };
  if (!jobs.count(text("job"))) fail("unknown job " + text("job"));
  UDT::startup();
  jobs.at(text("job"))(establish());
  // Stay to repeat lost ACKs, until standard input ends.
  for (char c; read(STDIN_FILENO, &c, 1) > 0;) {
  }
  _exit(0);  // UDT::cleanup would take a second or more
}
