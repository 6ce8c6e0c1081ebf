package compat

import (
	"encoding/json"
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// addPrinted adds the keys of each JSON value in text, under its event's name
// if it is a line of --json-stream.
func (f facts) addPrinted(t *testing.T, who, text string) {
	t.Helper()
	values := json.NewDecoder(strings.NewReader(text))
	for first := true; first || values.More(); first = false {
		var object map[string]any
		if err := values.Decode(&object); err != nil {
			t.Fatalf("%s printed bad JSON: %v", who, err)
		}
		event, _ := object["event"].(string)
		f.addDecoded(who+" "+event, object)
	}
}

func (f facts) addDecoded(path string, value any) {
	f[fmt.Sprintf("%s is a %T", path, value)] = true
	switch value := value.(type) {
	case map[string]any:
		for key, member := range value {
			f.addDecoded(path+"."+key, member)
		}
	case []any:
		for _, element := range value {
			f.addDecoded(path+"[]", element)
		}
	}
}

// stillPrinted gives today's binary a few tries to print each released key,
// since a busy machine can leave a short test without, say, a latency sample.
func stillPrinted(t *testing.T, release *version, printed func(*version) facts) {
	t.Helper()
	released, now := printed(release), facts{}
	for try := 0; try < 3 && len(released.lostIn(now)) > 0; try++ {
		maps.Copy(now, printed(today))
	}
	stillTrue(t, released, now)
}

// An optional key can vanish while its field stays. So both versions run the
// same commands, and today's must print every key that the release prints.
func TestBenchJSON(t *testing.T) {
	eachRelease(t, func(t *testing.T, release *version) {
		for _, run := range []struct{ server, client string }{
			{"-J", "-J -n 256K --get-server-output -T title --extra-data text"},
			{"-J --json-tcp", "-J --json-tcp -k 2 -R -P 2 -M 1000 -w 1M --verify"},
			{"-J", "-J -t 0.3 -i 0.1 -O 0.1 -b 10M --bidir --latency=load"},
			{"-J", "-J -t 0.3 --latency"},
			{"", "-J -n 256K --get-server-output"},
			{"-J --server-max-duration 1", "-J -t 5"},
			{"--json-stream", "--json-stream -n 256K -R --get-server-output -T title --extra-data text"},
			{"--json-stream", "--json-stream -t 0.3 -i 0.1 -b 10M --bidir --latency=load"},
			{"", "--json-stream -n 256K --get-server-output"},
			{"--json-stream --server-max-duration 1", "--json-stream -t 5"},
		} {
			t.Run(run.client, func(t *testing.T) {
				t.Parallel()
				printed := func(v *version) facts {
					found, here := facts{}, end{version: v}
					server := here.start(t, "bench -s -1 -B 127.0.0.1 -p 0 "+run.server)
					client := here.start(t, "bench -c 127.0.0.1 "+run.client, "-p", server.port())
					found.addPrinted(t, "client", client.wait())
					found[fmt.Sprint("client ends with ", client.cmd.ProcessState)] = true
					if run.server != "" {
						found.addPrinted(t, "server", server.wait())
					}
					return found
				}
				stillPrinted(t, release, printed)
			})
		}
	})
}

func TestDoctorJSON(t *testing.T) {
	eachRelease(t, func(t *testing.T, release *version) {
		host := testenv.Pair(t, netlab.Options{}).A
		printed := func(v *version) facts {
			found := facts{}
			for _, line := range []string{"doctor -J", "doctor -J --dev " + host.Dev, "doctor -J --dev absent0"} {
				found.addPrinted(t, "doctor", end{version: v, host: host}.start(t, line).wait())
			}
			return found
		}
		stillPrinted(t, release, printed)
	})
}

func TestProbeJSON(t *testing.T) {
	eachRelease(t, func(t *testing.T, release *version) {
		printed := func(v *version) facts {
			found, here := facts{}, end{version: v}
			port := here.start(t, "bench -s -B 127.0.0.1 -p 0").port()
			found.addPrinted(t, "probe", here.start(t, "probe -J 127.0.0.1 -p", port).wait())
			found.addPrinted(t, "probe", here.start(t, "probe -J -6 127.0.0.1 -p", port).wait()) // an error
			// Whether an estimate can tell is a matter of timing.
			either := facts{}
			for fact := range found {
				// So is a policer on loopback, whose key is there only if one was found.
				if !strings.Contains(fact, ".policer") {
					either[strings.Replace(fact, "is a <nil>", "is a float64", 1)] = true
				}
			}
			return either
		}
		stillPrinted(t, release, printed)
	})
}

// A release prints some keys only on some paths, so its source names them here. Today's
// default prints them on any path and with any server, all but a policer's.
func TestProbePrintsEveryKey(t *testing.T) {
	eachRelease(t, func(t *testing.T, release *version) {
		released := facts{}
		for _, keys := range release.jsonTypes(t) {
			if !keys[".pair_median is an object"] {
				continue
			}
			for fact := range keys {
				if key, _, _ := strings.Cut(fact, " "); key != ".error" && !strings.HasPrefix(key, ".policer") {
					released["probe "+key] = true
				}
			}
		}
		for _, server := range []*version{release, today} {
			port := end{version: server}.start(t, "bench -s -B 127.0.0.1 -p 0").port()
			found, keys := facts{}, facts{}
			found.addPrinted(t, "probe", end{version: today}.start(t, "probe -J 127.0.0.1 -p", port).wait())
			for fact := range found {
				key, _, _ := strings.Cut(fact, " is a ")
				keys[key] = true
			}
			stillTrue(t, released, keys)
		}
	})
}
