package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/xdpudt/xdpudt/internal/lab/netlab"
)

const (
	// longestFault passes PeerTimeout and raft's own timeouts. Shorter ones do not.
	longestFault = 5 * time.Second
	// stepTimeout bounds each wait for the store to recover.
	stepTimeout = time.Minute
)

// soakOptions are the flags of the soak.
type soakOptions struct {
	length      time.Duration
	seed        uint64
	besideTCP   bool
	leadersOnly bool
}

// soakCommand runs the soak, and perhaps the same on TCP at the same time.
func soakCommand(ctx context.Context, args []string, out io.Writer) error {
	var opt soakOptions
	flags := flag.NewFlagSet("blobstore soak", flag.ContinueOnError)
	flags.DurationVar(&opt.length, "for", 10*time.Minute, "how long to cause faults")
	flags.Uint64Var(&opt.seed, "seed", rand.Uint64N(1e6), "the order and length of the faults")
	flags.BoolVar(&opt.besideTCP, "tcp", false, "also run a store on kernel TCP")
	flags.BoolVar(&opt.leadersOnly, "failover", false, "only lose leaders, and repair each as soon as another serves")
	if err := flags.Parse(args); err != nil {
		return err
	}
	if flags.NArg() > 0 {
		return fmt.Errorf("soak takes only flags, not %q", flags.Arg(0))
	}
	fmt.Fprintf(out, "Causing faults for %v, with -seed %d.\n", opt.length, opt.seed)
	var reports [2]strings.Builder
	var errs [2]error
	var running sync.WaitGroup
	running.Go(func() { errs[0] = soakNewCluster(ctx, clusterOptions{}, opt, &reports[0]) })
	if opt.besideTCP {
		running.Go(func() { errs[1] = soakNewCluster(ctx, clusterOptions{tcp: true}, opt, &reports[1]) })
	}
	running.Wait()
	fmt.Fprint(out, reports[0].String(), reports[1].String())
	return errors.Join(errs[:]...)
}

func soakNewCluster(ctx context.Context, kind clusterOptions, opt soakOptions, out io.Writer) (err error) {
	hosts, err := netlab.NewBridged(hostCount, netlab.Options{})
	if err != nil {
		return fmt.Errorf("the soak needs network namespaces, and so root: %w", err)
	}
	defer hosts.Close()
	kind.longLog = true
	c, err := startCluster(hosts, kind)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.close()) }()
	return c.soak(ctx, opt, out)
}

// faults returns each kind. A disk stalls for the given time, and needs no repair.
func (c *cluster) faults(stall time.Duration) []fault {
	signal := func(s syscall.Signal) func(int) error {
		return func(node int) error { return c.processes[node].Process.Signal(s) }
	}
	nothing := func(int) error { return nil }
	return []fault{
		c.crash(),
		{"restarted at once", func(node int) error { c.kill(node); return c.start(node) }, nothing},
		{"paused", signal(syscall.SIGSTOP), signal(syscall.SIGCONT)},
		c.partition(),
		{"disk stalled", func(node int) error { return json.NewEncoder(c.inputs[node]).Encode(stall) }, nothing},
	}
}

func (c *cluster) partition() fault {
	return fault{
		name:   "cut off",
		cause:  func(node int) error { return c.lab.Ports[node].SetUp(false) },
		repair: func(node int) error { return c.lab.Ports[node].SetUp(true) },
	}
}

// soak causes every kind of fault in turn, in rounds of random order, under
// load. It then checks the history, and every acknowledged blob on every node.
func (c *cluster) soak(ctx context.Context, opt soakOptions, out io.Writer) error {
	load := c.startSoakLoad(ctx)
	defer load.stop()
	r, kinds := rand.New(rand.NewPCG(opt.seed, 0)), len(c.faults(0))
	if opt.leadersOnly {
		kinds-- // a leader whose disk stalls stays the leader
	}
	counts, outages := make([]int, kinds), make([][]time.Duration, kinds)
	for began := time.Now(); counts[0] == 0 || time.Since(began) < opt.length; {
		for _, kind := range r.Perm(kinds) {
			length, pastLeader := time.Duration(r.Int64N(int64(longestFault))), max(0, r.IntN(2*nodeCount)-nodeCount)
			if opt.leadersOnly {
				length, pastLeader = stepTimeout, 0
			}
			f := c.faults(length)[kind]
			outage, err := c.suffer(ctx, load, f, pastLeader, length, opt.leadersOnly)
			if err != nil {
				return fmt.Errorf("after a node was %s: %w", f.name, err)
			}
			if counts[kind]++; pastLeader == 0 {
				outages[kind] = append(outages[kind], outage)
			}
		}
	}
	load.stop()
	ctx, cancel := context.WithTimeout(ctx, stepTimeout+opt.length)
	defer cancel()
	if err := errors.Join(load.err, load.check(), c.verify(ctx, load.acked)); err != nil {
		return err
	}
	fmt.Fprintf(out, "\nOn %s, %d requests are linearizable (%d found no blob), and all %d acknowledged blobs are on each node.\n",
		c.transportName(), len(load.ops), load.misses, len(load.acked))
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "Fault\tTimes\tOn the leader\tUntil a new put succeeds: median\tworst")
	for kind, times := range outages {
		fmt.Fprintf(table, "%s\t%d\t%d", c.faults(0)[kind].name, counts[kind], len(times))
		if slices.Sort(times); len(times) > 0 {
			fmt.Fprintf(table, "\t%.1f s\t%.1f s", times[len(times)/2].Seconds(), times[len(times)-1].Seconds())
		}
		fmt.Fprintln(table)
	}
	return table.Flush()
}

// suffer has a fault strike the node so many places past the leader. It is
// repaired after length, or if brief as soon as the store serves again.
func (c *cluster) suffer(ctx context.Context, load *soakLoad, f fault, pastLeader int, length time.Duration, brief bool) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*stepTimeout)
	defer cancel()
	leader, err := c.awaitHealth(ctx, load)
	if err != nil {
		return 0, err
	}
	victim, began := (leader+pastLeader)%nodeCount, time.Now()
	if err := f.cause(victim); err != nil {
		return 0, err
	}
	struck := time.Now()
	lasting, end := context.WithTimeout(ctx, length)
	defer end()
	outage, unserved := load.awaitService(lasting, struck)
	if !brief {
		<-lasting.Done()
	}
	if err = f.repair(victim); err == nil && unserved != nil {
		outage, err = load.awaitService(ctx, struck)
	}
	return struck.Sub(began) + outage, err
}

// awaitHealth waits until the store serves and every node has caught up.
func (c *cluster) awaitHealth(ctx context.Context, load *soakLoad) (leader int, err error) {
	if _, err := load.awaitService(ctx, time.Now()); err != nil {
		return 0, err
	}
	_, ahead, err := c.findLeader(ctx)
	for node := 0; node < nodeCount && err == nil; node++ {
		_, err = c.await(ctx, node, "catch up", func(st nodeStatus) bool { return st.Blobs >= ahead.Blobs })
	}
	if err == nil {
		leader, _, err = c.findLeader(ctx)
	}
	return leader, err
}
