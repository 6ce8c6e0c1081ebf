package compat

import (
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/xdpudt/xdpudt/cc"
)

// facts are sentences that are true of a version. Those of a release must stay true.
type facts map[string]bool

// lostIn returns the facts that newer lacks.
func (f facts) lostIn(newer facts) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(f)), func(fact string) bool { return newer[fact] })
}

func stillTrue(t *testing.T, released, now facts) {
	t.Helper()
	if len(released) == 0 {
		t.Fatal("found nothing in the release")
	}
	t.Logf("%d facts", len(released))
	for _, fact := range released.lostIn(now) {
		t.Errorf("released, and no longer so: %s", fact)
	}
}

// describe returns what testdata/describe.go says on a topic.
func (v *version) describe(t *testing.T, topic string) facts {
	t.Helper()
	cmd := exec.Command(v.binary)
	cmd.Env, cmd.Stderr = append(os.Environ(), "XDPUDT_DESCRIBE="+topic), t.Output()
	out, err := cmd.Output()
	must(t, err)
	found := facts{}
	for line := range strings.Lines(string(out)) {
		found[strings.TrimSpace(line)] = true
	}
	return found
}

func TestCommandsAndFlags(t *testing.T) {
	eachRelease(t, func(t *testing.T, release *version) {
		stillTrue(t, release.describe(t, "commands"), today.describe(t, "commands"))
	})
}

func TestMetrics(t *testing.T) {
	eachRelease(t, func(t *testing.T, release *version) {
		stillTrue(t, release.describe(t, "metrics"), today.describe(t, "metrics"))
	})
}

func TestExperiments(t *testing.T) {
	eachRelease(t, func(t *testing.T, release *version) {
		list := func(v *version) facts {
			found := facts{}
			for line := range strings.Lines(end{version: v}.start(t, "sim --list").succeeds()) {
				name, _, _ := strings.Cut(line, " ")
				found["sim has "+name] = true
			}
			return found
		}
		stillTrue(t, list(release), list(today))
	})
}

var (
	keyList = regexp.MustCompile(`with a key from (.*)|takes none`)
	// An error ends "want KEY=a number from 1 to 9", or "want KEY=on or off".
	valueRange = regexp.MustCompile(`want \w+=(?:.* from (\S+) to ([^\s,]+)|(\w+) or (\w+))`)
)

// The release's error messages name each key, and the ends of its range.
func TestControllersAndParameters(t *testing.T) {
	eachRelease(t, func(t *testing.T, release *version) {
		stillTrue(t, release.describe(t, "controllers"), today.describe(t, "controllers"))
		complaint := func(spec string) string {
			p := end{version: release}.start(t, "send --help -C", spec)
			p.wait()
			return p.read(p.stderr)
		}
		ask := func(spec string, answer *regexp.Regexp) []string {
			m := answer.FindStringSubmatch(complaint(spec))
			if m == nil {
				t.Fatalf("the release's answer to -C %s does not match %s", spec, answer)
			}
			return strings.Fields(strings.ReplaceAll(strings.Join(m[1:], " "), ",", " "))
		}
		for name := range release.describe(t, "controllers") {
			specs := []string{name}
			for _, key := range ask(name+":?=?", keyList) {
				for _, value := range ask(name+":"+key+"=?", valueRange) {
					specs = append(specs, name+":"+key+"="+value)
				}
			}
			for _, spec := range specs {
				if _, err := cc.Parse(spec); err != nil && complaint(spec) == "" {
					t.Errorf("the release takes -C %s, but today: %v", spec, err)
				}
			}
		}
	})
}
