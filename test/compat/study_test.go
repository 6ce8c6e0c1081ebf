package compat

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

func TestStudyOpensReleasedSamples(t *testing.T) {
	eachRelease(t, func(t *testing.T, release *version) {
		testenv.NeedXDP(t)
		name := filepath.Join(t.TempDir(), "samples")
		end{version: release}.start(t, "study --no-sim --capacity 100M --rx-usecs 0,250 --rx-frames 0 --adaptive=false --repeats 1 -t 0.1 -o", name).succeeds()
		p := end{version: today}.start(t, "study --no-sim -o again --from", name+".csv")
		text, page := p.succeeds(), p.read(filepath.Join(p.cmd.Dir, "again.html"))
		for _, setting := range []string{"rx-usecs 0", "rx-usecs 250"} {
			if !strings.Contains(text, setting) || !strings.Contains(page, setting) {
				t.Errorf("the text or the report lacks %s", setting)
			}
		}
	})
}
