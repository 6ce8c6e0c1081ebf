package xdplink

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/vishvananda/netns"

	"github.com/xdpudt/xdpudt/internal/datapath/link"
)

// Grow gives sockets to the queues that the interface has gained since the last
// call, and returns their links. Until then, and after an error, their packets go
// to the kernel. A queue that has a socket cannot be removed. Grow is for one
// goroutine, and must not run at the same time as Close.
func (d *Device) Grow() (added []link.Link, err error) {
	pairs := d.settings.QueuePairs()
	if pairs == d.pairs {
		return nil, nil
	}
	d.pairs = pairs
	want := min(pairs-d.driverPairs, d.iface.maxQueues)
	grown := d.iface
	grown.queues = max(want, 1)
	if share, _ := grown.size(d.sockets, DeviceBudgetBytes); share.RxChunks < d.sockets.RxChunks {
		d.sockets = share
	}
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // it may change its namespace, so it ends with this goroutine
		err := d.enterNamespace()
		for number := len(d.queues); err == nil && number < want; number++ {
			var q *queue
			if q, err = d.addQueue(number); err == nil {
				added = append(added, q)
			}
		}
		done <- err
	}()
	if err := <-done; err != nil {
		return added, fmt.Errorf("AF_XDP on a new queue of %s: %w", d.iface.name, err)
	}
	return added, nil
}

// enterNamespace takes a privilege only if the device was opened in another
// namespace than the process's own.
func (d *Device) enterNamespace() error {
	here, err := netns.GetFromPath(threadNamespace)
	if err != nil {
		return err
	}
	defer here.Close()
	if here.Equal(d.namespace) {
		return nil
	}
	return netns.Set(d.namespace)
}

func (d *Device) addQueue(number int) (*queue, error) {
	q, err := d.bindQueue(number)
	if err != nil {
		return nil, err
	}
	q.gone = d.routes.Gone()
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.steer(number, q); err != nil {
		return nil, errors.Join(err, q.close())
	}
	d.queues = append(d.queues, q)
	return q, nil
}
