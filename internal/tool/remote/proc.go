package remote

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// process is an ID under Linux's /proc. What cannot be read there is empty or zero.
type process int

func (p process) file(name string) string {
	text, _ := os.ReadFile(filepath.Join("/proc", strconv.Itoa(int(p)), name))
	return string(text)
}

// list reads a file of strings that each end in NUL.
func (p process) list(name string) []string {
	return strings.FieldsFunc(p.file(name), func(r rune) bool { return r == 0 })
}

func (p process) status(key string) string {
	_, rest, _ := strings.Cut(p.file("status"), "\n"+key+":")
	value, _, _ := strings.Cut(rest, "\n")
	return strings.TrimSpace(value)
}

func (p process) parent() process {
	id, _ := strconv.Atoi(p.status("PPid"))
	return process(id)
}

// clockTick is the unit and the precision of times in /proc.
const clockTick = 10 * time.Millisecond

func (p process) started() time.Time {
	const startField = 19 // counted after the program's name, which may have spaces
	stat := p.file("stat")
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	text, _ := os.ReadFile("/proc/uptime")
	now := time.Now()
	seconds, _, _ := strings.Cut(string(text), " ")
	uptime, err := time.ParseDuration(seconds + "s")
	if err != nil || len(fields) <= startField {
		return time.Time{}
	}
	ticks, _ := strconv.ParseInt(fields[startField], 10, 64)
	return now.Add(time.Duration(ticks)*clockTick - uptime)
}
