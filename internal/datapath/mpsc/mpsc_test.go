package mpsc

import (
	"runtime"
	"testing"
)

func TestEachProducersValuesComeOnceAndInOrder(t *testing.T) {
	const producers, each = 4, 20_000
	type value struct{ producer, number int }
	var q Queue[value]
	for p := range producers {
		go func() {
			for n := range each {
				q.Push(&Node[value]{Value: value{p, n}})
			}
		}()
	}
	var next [producers]int
	for left := producers * each; left > 0; runtime.Gosched() {
		q.Drain(func(v value) {
			if v.number != next[v.producer] {
				t.Fatalf("got %+v, want number %d", v, next[v.producer])
			}
			next[v.producer]++
			left--
		})
	}
	if !q.Empty() || !q.Push(new(Node[value])) || q.Push(new(Node[value])) {
		t.Error("Push does not tell an empty queue from another")
	}
}
