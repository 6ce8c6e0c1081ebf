package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func runSim(t *testing.T, args ...string) (string, error) {
	t.Helper()
	var out strings.Builder
	cmd := newRootCommand()
	cmd.SetOut(&out)
	cmd.SetErr(&out)
	cmd.SetArgs(append([]string{"sim"}, args...))
	err := cmd.ExecuteContext(t.Context())
	return out.String(), err
}

func TestSimRunsAPathFromFlags(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	args := append(strings.Fields("--rate 20M --rtt 10ms,30ms --queue 50p --loss 1% --cross 1M --reverse 1M --poisson --change 2=10M "+
		"-C daimd -C aimd:beta=0.75,weight=2 -t 3 --plot png -o"), dir)
	first, err := runSim(t, args...)
	if err != nil || !strings.Contains(first, "queue of 50 packets") || !strings.Contains(first, "Jain") {
		t.Fatalf("%v\n%s", err, first)
	}
	if _, err := os.Stat(filepath.Join(dir, "custom-queue.png")); err != nil {
		t.Error(err)
	}
	if again, _ := runSim(t, args...); again != first {
		t.Errorf("the same seed gave\n%s\nand\n%s", first, again)
	}
	if other, _ := runSim(t, append(args, "--seed", "2")...); other == first {
		t.Error("another seed changed nothing")
	}
}

func TestSimRefusesBadInputBeforeWriting(t *testing.T) {
	for args, want := range map[string]string{
		"-C vegas":                "daimd",
		"-C aimd:beta=2":          "0.01 to 0.999",
		"nothing":                 "choose from papers",
		"papers --rate 1G":        "--rate",
		"--queue 100":             "100p",
		"--rtt 0":                 "at least 1us",
		"--change 5":              "10s=500M",
		"--flows 100000":          "1 to 2000",
		"--flows 4 --stagger 10":  "run for longer",
		"--flows 1 --rtt 1ms,2ms": "than flows",
		"--mtu 0":                 "576 to 9000",
		"--plot gif":              "svg or png",
	} {
		dir := filepath.Join(t.TempDir(), "new")
		if _, err := runSim(t, append(strings.Fields(args), "-o", dir)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", args, err, want)
		}
		if _, err := os.Stat(dir); err == nil {
			t.Errorf("%s: the directory was made", args)
		}
	}
}
