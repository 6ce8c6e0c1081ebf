// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause

//go:build ignore

/* Steers plain UDP packets for our ports to AF_XDP sockets, stamped with their
 * arrival time. Whatever is in doubt goes to the kernel untouched.
 *
 * The stack is written in whole 64-bit words only. Without CAP_PERFMON, some
 * verifiers take a narrower store beside a known value for an attack. */

#include "kernel.h"

char licence[] SEC("license") = "Dual BSD/GPL";

/* Bits of a port's entry. */
enum { PORT_ANY_IPV4 = 1, PORT_ANY_IPV6 = 2, PORT_EXACT = 4 };

/* may_be_coalesced works out the checksum of datagrams shorter than this. */
enum { MAX_SUMMED_BYTES = 2048 };

struct device {
	u16 mac[3];
	u16 max_ip_bytes;
	u16 known_peers_only;
};

struct port_page {
	u8 bits[256];
};

/* An address and a tag: its IP version, a port, and TAG_PEER unless they are
 * ours. With port 0 it is an address of this host. */
struct address {
	u64 words[2];
	u64 tag;
};

enum { TAG_IPV4 = 4 << 16, TAG_IPV6 = 6 << 16, TAG_PEER = 1 << 24 };

/* Bounds the packets that wait for one queue's socket. The counts wrap. Only
 * that queue's poll loop writes the first two, and only the loader the others. */
struct gate {
	u64 shed;
	u32 taken;
	u32 limit, in_use;
	u32 rest_of_cache_line[11];
};

/* Set at load, so that the verifier prunes the check where it is off. */
volatile const u8 pass_unfinished = 0;

struct {
	MAP_NUMBER(type, MAP_ARRAY);
	MAP_NUMBER(max_entries, 1);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct device);
} device SEC(".maps");

struct {
	MAP_NUMBER(type, MAP_ARRAY);
	MAP_NUMBER(max_entries, 256);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct port_page);
} ports SEC(".maps");

struct {
	MAP_NUMBER(type, MAP_HASH);
	MAP_NUMBER(max_entries, 65536);
	MAP_NUMBER(map_flags, MAP_NO_PREALLOC);
	MAP_TYPE(key, struct address);
	MAP_TYPE(value, u8);
} addresses SEC(".maps");

struct {
	MAP_NUMBER(type, MAP_XSKMAP);
	MAP_NUMBER(max_entries, 1); /* the loader sets the number of queues */
	MAP_TYPE(key, u32);
	MAP_TYPE(value, u32);
} sockets SEC(".maps");

struct {
	MAP_NUMBER(type, MAP_ARRAY);
	MAP_NUMBER(max_entries, 1); /* as for sockets */
	MAP_NUMBER(map_flags, MAP_MMAPABLE);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct gate);
} gates SEC(".maps");

INLINE void *element(void *array, u32 index)
{
	volatile u64 key = JOIN(index, 0, 32);
	return bpf_map_lookup_elem(array, (void *)&key);
}

INLINE u32 two_words(u16 *p)
{
	return JOIN(p[0], p[1], 16);
}

INLINE int is_listed(u16 *ip, u64 version, u64 tag)
{
	volatile struct address key;
	if (version == TAG_IPV4) {
		key.words[0] = JOIN(two_words(ip), 0, 32);
		key.words[1] = 0;
	} else {
		key.words[0] = JOIN(two_words(ip), two_words(ip + 2), 32);
		key.words[1] = JOIN(two_words(ip + 4), two_words(ip + 6), 32);
	}
	key.tag = version | tag;
	return bpf_map_lookup_elem(&addresses, (void *)&key) != 0;
}

INLINE int is_our_flow(struct device *dev, u16 *from, u16 *to, u64 version, struct udp *udp)
{
	u16 port = be16(udp->to);
	struct port_page *page = element(&ports, port >> 8);
	if (!page)
		return 0;
	u8 bits = page->bits[port & 0xff];
	/* A wildcard still asks for an address of this host, or a router would
	 * swallow the packets that it should forward. */
	if (!((bits & (version == TAG_IPV4 ? PORT_ANY_IPV4 : PORT_ANY_IPV6)) && is_listed(to, version, 0)) &&
	    !((bits & PORT_EXACT) && is_listed(to, version, port)))
		return 0;
	return !dev->known_peers_only || is_listed(from, version, TAG_PEER | be16(udp->from));
}

INLINE u16 fold(u32 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

/* Sums fewer than MAX_SUMMED_BYTES, in pieces of halving size. A loop would be
 * too much for the verifier when the loader lacks CAP_PERFMON. */
INLINE u32 add_to_end(u32 sum, u8 *p, void *end)
{
#pragma unroll
	for (int i = 0; i < 10; i++) {
		int bytes = i < 3 ? 512 : 512 >> (i - 2);
		if ((void *)(p + bytes) <= end) {
			sum = bpf_csum_diff(0, 0, p, bytes, sum);
			p += bytes;
		}
		KEEP(p);
	}
	sum = fold(sum);
	if ((void *)(p + 2) <= end) {
		sum += *(u16 *)p;
		p += 2;
	}
	KEEP(p);
	if ((void *)(p + 1) <= end)
		sum += be16(*p << 8);
	return sum;
}

/* A virtual device can hand over several datagrams as one GSO packet, and XDP
 * is not told. If the whole is within the MTU, the only sign is its unfinished
 * checksum, which holds just the pseudo-header's sum. One finished checksum in
 * 65536 has that value by chance, so a match is confirmed by summing. */
INLINE int may_be_coalesced(u16 *from, int address_words, struct udp *udp, void *end)
{
	u32 sum = be16(PROTO_UDP) + udp->bytes;
#pragma unroll
	for (int i = 0; i < 2 * address_words; i++)
		sum += from[i];
	if (fold(sum) != udp->checksum)
		return 0;
	return be16(udp->bytes) >= MAX_SUMMED_BYTES || fold(add_to_end(sum, (u8 *)udp, end)) != 0xffff;
}

INLINE int is_ours_ipv4(struct ipv4 *ip, void *end, struct device *dev)
{
	struct udp *udp = (void *)(ip + 1);
	if ((void *)(udp + 1) > end || ip->version_length != IPV4_PLAIN || ip->protocol != PROTO_UDP)
		return 0;
	if ((ip->fragment & be16(IPV4_FRAGMENT)) || be16(ip->bytes) > dev->max_ip_bytes)
		return 0;
	if (!is_our_flow(dev, ip->from, ip->to, TAG_IPV4, udp))
		return 0;
	return !(pass_unfinished && may_be_coalesced(ip->from, 2, udp, end));
}

INLINE int is_ours_ipv6(struct ipv6 *ip, void *end, struct device *dev)
{
	struct udp *udp = (void *)(ip + 1);
	if ((void *)(udp + 1) > end || ip->version_class >> 4 != 6 || ip->protocol != PROTO_UDP)
		return 0;
	/* A length of zero marks a GSO packet of over 64 KiB. */
	if (!ip->payload_bytes || be16(ip->payload_bytes) + sizeof(*ip) > dev->max_ip_bytes)
		return 0;
	if (!is_our_flow(dev, ip->from, ip->to, TAG_IPV6, udp))
		return 0;
	return !(pass_unfinished && may_be_coalesced(ip->from, 8, udp, end));
}

INLINE int is_ours(struct ether *ether, void *end)
{
	struct device *dev = element(&device, 0);
	if (!dev || ether->to[0] != dev->mac[0] || ether->to[1] != dev->mac[1] ||
	    ether->to[2] != dev->mac[2])
		return 0;
	if (ether->type == be16(ETHER_IPV4))
		return is_ours_ipv4((void *)(ether + 1), end, dev);
	if (ether->type == be16(ETHER_IPV6))
		return is_ours_ipv6((void *)(ether + 1), end, dev);
	return 0;
}

/* The stamps replace the Ethernet header, which has served its purpose: 64
 * bits of hardware time, then the low 48 bits of kernel time, in host order.
 * Unlike metadata space, every driver and kernel has room there. */
INLINE void write_stamps(struct ether *ether, u64 hardware_ns, u64 kernel_ns)
{
	struct {
		u64 hardware_ns;
		u32 kernel_low;
		u16 kernel_high;
	} stamps = {hardware_ns, kernel_ns, kernel_ns >> 32};
	__builtin_memcpy(ether, &stamps, sizeof(*ether));
}

/* A zero-copy queue receives the host's packets into our buffers too, so ours
 * must never hold them all. */
INLINE int has_room(u32 queue)
{
	struct gate *gate = element(&gates, queue);
	if (!gate || !gate->in_use)
		return 1;
	if ((int)(gate->limit - gate->taken) <= 0) {
		gate->shed++;
		return 0;
	}
	gate->taken++;
	return 1;
}

INLINE int steer_packet(struct xdp_md *ctx, int with_hardware)
{
	struct ether *ether = (void *)(long)ctx->data;
	void *end = (void *)(long)ctx->data_end;
	if ((void *)(ether + 1) > end || !is_ours(ether, end))
		return XDP_PASS;
	if (!has_room(ctx->rx_queue_index))
		return XDP_DROP;
	/* A queue with no socket leaves the packet, still intact, to the kernel. */
	if (bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_PASS) != XDP_REDIRECT)
		return XDP_PASS;

	u64 kernel_ns = bpf_ktime_get_ns(), hardware_ns = 0;
	if (with_hardware && bpf_xdp_metadata_rx_timestamp(ctx, &hardware_ns))
		hardware_ns = 0;
	write_stamps(ether, hardware_ns, kernel_ns);
	return XDP_REDIRECT;
}

/* Needs neither kernel BTF nor kfuncs. */
SEC("xdp") int xdpudt(struct xdp_md *ctx)
{
	return steer_packet(ctx, 0);
}

/* Needs both, and is bound to one device. */
SEC("xdp") int xdpudt_hw(struct xdp_md *ctx)
{
	return steer_packet(ctx, 1);
}
