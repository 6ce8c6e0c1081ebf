package transport

import "time"

// maxRecent entries start a new generation early.
const maxRecent = 1 << 15

// recent is a map that forgets. An entry stays for at least the lifetime that
// put is given, unless maxRecent others follow it. The zero recent is empty.
type recent[K comparable, V any] struct {
	newer, older map[K]V
	since        time.Duration
}

func (r *recent[K, V]) put(now, lifetime time.Duration, key K, value V) {
	if r.newer == nil || now-r.since > lifetime || len(r.newer) >= maxRecent {
		r.older, r.newer, r.since = r.newer, map[K]V{}, now
	}
	r.newer[key] = value
}

func (r *recent[K, V]) get(key K) (value V, ok bool) {
	if value, ok = r.newer[key]; !ok {
		value, ok = r.older[key]
	}
	return value, ok
}
