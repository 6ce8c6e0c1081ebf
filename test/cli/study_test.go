package cli

import (
	"strings"
	"testing"
)

const studySample = "../../internal/tool/study/testdata/format1.csv"

func TestStudyFromFile(t *testing.T) {
	t.Parallel()
	page := tempFile(t, "again.html")
	command(t, "study --no-sim --from "+studySample+" -o", page).exits(0, `^rx-usecs 250 .* 3 packets every 360 us`, "^Recommended: rx-usecs 0$")
	if html := contents(t, page); strings.Count(html, "<svg") != 8 {
		t.Errorf("the report has %d plots", strings.Count(html, "<svg"))
	}
}

func TestStudyUsage(t *testing.T) {
	t.Parallel()
	for line, want := range map[string]string{
		"198.18.0.1":               "name the NIC",
		"--from x --repeats 2":     "--repeats has no effect",
		"--repeats 0":              "--repeats must be 1 or more",
		"--rx-usecs 20000":         "from 0 to 10000",
		"--time 11":                "--time must be",
		"--capacity 100G":          "the emulated wire takes",
		"--from x --pcap y":        "--pcap has no effect without a HOST",
		"--from study_test.go":     "study_test.go: neither a pcap",
		"--from no-such-file.pcap": "no such file",
	} {
		command(t, "study "+line).exits(1, want)
	}
}
