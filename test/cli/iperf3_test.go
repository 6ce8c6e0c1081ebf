package cli

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// shape lists the path and type of every value in a JSON document.
func shape(t *testing.T, document string) map[string]bool {
	var root any
	must(t, json.Unmarshal([]byte(document), &root))
	paths := map[string]bool{}
	var walk func(path string, v any)
	walk = func(path string, v any) {
		paths[fmt.Sprintf("%s %T", path, v)] = true
		switch v := v.(type) {
		case map[string]any:
			for key, child := range v {
				walk(path+"."+key, child)
			}
		case []any:
			for _, child := range v {
				walk(path+"[]", child)
			}
		}
	}
	walk("", root)
	return paths
}

var (
	figure = regexp.MustCompile(` *\d[\d.]* *([KMGT]?(Bytes|bits))?`)
	blanks = regexp.MustCompile(` +`)
)

// skeleton is a line without its figures, their prefixes and their padding.
func skeleton(line string) string {
	return strings.TrimSpace(blanks.ReplaceAllString(figure.ReplaceAllString(line, " #$2 "), " "))
}

// Whatever the real iperf3 prints for a command line, we print too.
func TestOutputCoversIperf3(t *testing.T) {
	t.Parallel()
	iperf3 := testenv.NeedProgram(t, "iperf3", "iperf3")
	network := testenv.Pair(t, netlab.Options{})
	theirs := func(p *process) *process {
		p.cmd.Path, p.cmd.Args = iperf3, append([]string{iperf3}, p.cmd.Args[2:]...)
		return p
	}
	addr := network.B.IPv4.String()
	for i, flags := range []string{
		"-J", "-J -R -T x", "-J --bidir -P 2 --extra-data x", "", "-R -P 2", "--bidir -P 2",
		"-J -u", "-J -u -R -P 2", "-J -u --bidir", "-u", "-u -R -P 2", "-u --bidir -P 2",
	} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			flags += " -t 1 -i 0.5 -b 5M"
			ours := readyServer(command(t, "bench -s -p 0").in(network.B), addr)
			reference := readyServer(theirs(command(t, fmt.Sprint("bench -s -1 --forceflush -p ", 5201+i))).in(network.B), addr)
			model := theirs(reference.client(flags)).in(network.A).start()
			got, want := ours.client(flags).in(network.A).exits(0).stdout.String(), model.exits(0).stdout.String()
			if strings.HasPrefix(flags, "-J") {
				have := shape(t, got)
				for path := range shape(t, want) {
					equal(t, flags+": "+path, have[path], true)
				}
				return
			}
			var have string
			for line := range strings.Lines(got) {
				have += "\n" + skeleton(line)
			}
			for line := range strings.Lines(want) {
				if strings.Contains(line, "out-of-order") {
					continue // which depends on the run
				}
				if !strings.Contains(have, "\n"+skeleton(line)) {
					t.Errorf("%s: no line begins like %q in\n%s", flags, line, got)
				}
			}
		})
	}
}
