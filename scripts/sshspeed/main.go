// Command sshspeed is the body of scripts/ssh-speed.sh.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
	"github.com/xdpudt/xdpudt/internal/lab/sshlab"
)

var (
	binary   = flag.String("xdpudt", "", "the program to measure")
	options  = flag.String("options", "", "options for xdpudt ssh, such as --stats")
	only     = flag.String("only", "", "run only the cases whose name has this text")
	bytes    = flag.Int64("bytes", 1e9, "the large file's size")
	files    = flag.Int("files", 50_000, "the number of small files, of 2,000 bytes each")
	runs     = flag.Int("runs", 5, "runs of each LAN case, of which the median counts")
	pull     = flag.Bool("pull", false, "copy from the server")
	wanRuns  = flag.Int("long-runs", 1, "the same for the long path")
	alone    = flag.Bool("alone", false, "leave out plain ssh")
	baseline = flag.String("baseline", "", "another xdpudt, to take the place of plain ssh")
)

type trial struct {
	name, source string
	runs         int
	open         func() (*netlab.Lab, error)
}

func main() {
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	if stop(); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	site, err := sshlab.New("/dev/shm", "/bin/bash", *binary)
	if err != nil {
		return err
	}
	defer site.Close()
	fill := fmt.Sprintf(`mkdir large small && head -c %d /dev/urandom >large/file &&
		head -c %d /dev/urandom | split -a 4 -b 2000 - small/`, *bytes, 2000**files)
	if out, err := site.Command(ctx, "sh", "-c", fill).CombinedOutput(); err != nil {
		return fmt.Errorf("make the files: %w: %s", err, out)
	}
	lan := func() (*netlab.Lab, error) { return netlab.NewPair(netlab.Options{}) }
	wan := func() (*netlab.Lab, error) {
		return netlab.NewEmulated(netlab.WireConfig{BitsPerSecond: 1e9, RTT: 100 * time.Millisecond, Loss: 0.001, ReverseLoss: 0.001})
	}
	other := "ssh on BBR"
	if *baseline != "" {
		other = "The baseline"
		if err := site.Install("baseline", *baseline); err != nil {
			return err
		}
	}
	fmt.Printf("| Case | `xdpudt ssh` | %s | Speed-up | Busy CPU of each |\n|---|--:|--:|--:|--:|\n", other)
	for _, t := range []trial{
		{"LAN, one large file", "large/", *runs, lan},
		{"LAN, small files", "small/", *runs, lan},
		{"1 Gbit/s, 100 ms, 0.1% loss, one large file", "large/", *wanRuns, wan},
	} {
		if strings.Contains(t.name, *only) {
			if err := t.compare(ctx, site); err != nil {
				return fmt.Errorf("%s: %w", t.name, err)
			}
		}
	}
	return nil
}

func (t trial) compare(ctx context.Context, site *sshlab.Site) error {
	l, err := t.open()
	if err != nil {
		return err
	}
	defer l.Close()
	for _, h := range l.Hosts {
		const buffers = "4096 1048576 268435456"
		err = errors.Join(err, h.Sysctl("net.ipv4.tcp_congestion_control", "bbr"),
			h.Sysctl("net.ipv4.tcp_rmem", buffers), h.Sysctl("net.ipv4.tcp_wmem", buffers))
	}
	if err := errors.Join(err, site.Serve(l.B)); err != nil {
		return err
	}
	shells := []string{"xdpudt ssh " + *options, "ssh"}
	if *baseline != "" {
		shells[1] = "baseline ssh --remote-path baseline " + *options
	}
	if *alone {
		shells = shells[:1]
	}
	var wall, cpu [2][]float64
	for range t.runs {
		for i, shell := range shells { // in turns, so that both meet the same machine
			seconds, busy, err := t.copy(ctx, site, l, shell)
			if err != nil {
				return err
			}
			wall[i], cpu[i] = append(wall[i], seconds), append(cpu[i], busy)
		}
	}
	fmt.Printf("| %s | %.2f s | %.2f s | %.2f× | %.1f s, %.1f s |\n",
		t.name, median(wall[0]), median(wall[1]), median(wall[1])/median(wall[0]), median(cpu[0]), median(cpu[1]))
	if l.Wire != nil {
		if s := l.Wire.Stats(); s.Forward.Overruns+s.Reverse.Overruns > 0 {
			log.Printf("the emulated wire itself dropped %d packets", s.Forward.Overruns+s.Reverse.Overruns)
		}
	}
	return nil
}

// copy times one rsync, login included, and checks what it made.
func (t trial) copy(ctx context.Context, site *sshlab.Site, l *netlab.Lab, shell string) (seconds, busy float64, err error) {
	from, to := t.source, l.B.IPv4.String()+":copy/"
	if *pull {
		from, to = l.B.IPv4.String()+":"+t.source, "copy/"
	}
	rsync := site.Command(ctx, "rsync", "-a", "-e", shell, from, to)
	rsync.Stderr = os.Stderr
	began, before := time.Now(), busySeconds()
	if err := l.A.Run(rsync); err != nil {
		return 0, 0, fmt.Errorf("rsync -e '%s': %w", shell, err)
	}
	seconds, busy = time.Since(began).Seconds(), busySeconds()-before
	if out, err := site.Command(ctx, "sh", "-c", `diff -rq "$0" copy && rm -r copy`, t.source).CombinedOutput(); err != nil {
		return 0, 0, fmt.Errorf("the copy differs: %w: %s", err, out)
	}
	return seconds, busy, nil
}

// busySeconds is the CPU time of the whole machine, so of both ends and the wire.
func busySeconds() float64 {
	stat, _ := os.ReadFile("/proc/stat") // without it the figure is 0
	var user, nice, system, idle, iowait, irq, softirq float64
	_, _ = fmt.Sscanf(string(stat), "cpu %f %f %f %f %f %f %f", &user, &nice, &system, &idle, &iowait, &irq, &softirq)
	return (user + nice + system + irq + softirq) / 100
}

func median(values []float64) float64 {
	if len(values) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(values))[len(values)/2]
}
