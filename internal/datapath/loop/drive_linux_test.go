//go:build !xdpudt_portable

package loop

import (
	"testing"
	"time"

	"github.com/xdpudt/xdpudt/internal/datapath/mono"
)

// drive returns once the parlour's task is the driver.
func (r *parlour) drive(role Role) {
	r.Helper()
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); {
		r.locked(func(l *Loop) bool {
			l.stream.bannedUntil = 0
			for at := mono.Now() - streamMemory; at < mono.Now()+napTime; at += napTime {
				l.stream.burst(at, &r.task, role)
			}
			return true
		})
		if r.task.Drive(role) {
			return
		}
	}
	r.Fatal("the task never got to drive")
}

func TestTheLoopTakesOverFromADriverThatLeaves(t *testing.T) {
	for _, role := range []Role{Sending, Receiving} {
		r := newParlour(t)
		undriven := make(chan struct{}, 1)
		r.task.runner = turnFunc(func(time.Duration, *Port) time.Duration {
			if !r.task.Drives(role) {
				select {
				case undriven <- struct{}{}:
				default:
				}
			}
			return never
		})
		for i := range 20 {
			if r.drive(role); i%2 == 0 {
				r.task.Release(role)
			}
			await(t, "the task's turn on the loop", undriven)
			r.say("later")
		}
	}
}

func TestOnlyOneUnbrokenFlowOfBurstsIsAStream(t *testing.T) {
	var one, other Task
	for name, c := range map[string]struct {
		gap   time.Duration
		tasks [2]*Task
		roles [2]Role
		want  *Task
	}{
		"dense":      {streamGap, [2]*Task{&one, &one}, [2]Role{}, &one},
		"sparse":     {streamGap + 1, [2]*Task{&one, &one}, [2]Role{}, nil},
		"two tasks":  {napTime, [2]*Task{&one, &other}, [2]Role{}, nil},
		"both roles": {napTime, [2]*Task{&one, &one}, [2]Role{Receiving, Sending}, nil},
	} {
		var s stream
		for i := range 100 {
			s.burst(time.Hour+time.Duration(i)*c.gap, c.tasks[i%2], c.roles[i%2])
		}
		if s.sole[Sending].Load() != c.want || s.sole[Receiving].Load() != nil {
			t.Errorf("%s: %+v", name, &s)
		}
	}
}

func TestADriverWithMuchWorkOfItsOwnIsBanned(t *testing.T) {
	for away, banned := range map[time.Duration]bool{40 * time.Microsecond: false, 60 * time.Microsecond: true} {
		l := new(Loop)
		for i := range 1000 {
			if l.charge(time.Hour, away, 100*time.Microsecond); i%100 == 0 {
				l.charge(time.Hour, 10*time.Millisecond, 0) // preempted
			}
		}
		if got := l.stream.bannedUntil > 0; got != banned {
			t.Errorf("away for %v of each 100 µs: banned %v", away, got)
		}
	}
}
