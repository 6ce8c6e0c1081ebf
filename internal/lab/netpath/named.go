package netpath

import (
	"fmt"
	"time"
)

// Pantheon returns the 18 emulated scenarios of Yan and others, "Pantheon: the
// training ground for Internet congestion-control research".
func Pantheon() []Case {
	var cases []Case
	add := func(name, spec string) { cases = append(cases, Case{name, spec, 30 * time.Second, fullBytes}) }
	add("Nepal to India", "rate=0.57M,out.poisson,rtt=56ms,out.loss=4.77%,out.queue=14p,back.queue=1s")
	add("Mexico cellular to California", "rate=2.64M,out.poisson,rtt=176ms,queue=130p")
	add("Brazil to Colombia cellular", "rate=3.04M,out.poisson,rtt=260ms,queue=426p")
	add("India to India", "rate=100.42M,rtt=54ms,queue=173p")
	add("Korea to China", "rate=77.72M,rtt=102ms,out.loss=0.06%,queue=94p")
	add("California to Mexico", "rate=114.68M,rtt=90ms,queue=450p")
	for _, rtt := range []int{20, 100} {
		for _, rate := range []int{12, 60, 108} {
			add(fmt.Sprintf("Policer, %d Mbit/s, %d ms", rate, rtt), fmt.Sprintf("rate=%dM,rtt=%dms,out.queue=1p", rate, rtt))
		}
	}
	add("ACKs gathered, 1 per 100 ms", "out.rate=12M,rtt=20ms,back.gather=1/100ms,queue=1000000p")
	add("ACKs gathered, 10 per 200 ms", "out.rate=12M,rtt=20ms,back.gather=10/200ms,queue=1000000p")
	for _, kB := range []int{9, 30, 45, 90} {
		add(fmt.Sprintf("Short buffer, %d kB", kB), fmt.Sprintf("rate=12M,rtt=60ms,queue=%dp", kB*1000/fullBytes))
	}
	return cases
}

// Awkward returns paths that mislead a controller which takes every delay or
// loss for congestion, or trusts the least round trip that it has seen.
func Awkward() []Case {
	var cases []Case
	for _, c := range [][2]string{
		{"Short queue, loss and swaps", "rate=340M,rtt=63ms,queue=4ms,loss=0.4%,swap=0.5%/8"},
		{"Long queue, loss and swaps", "rate=461M,rtt=87ms,queue=55ms,loss=0.13%,swap=0.55%/8"},
		{"Loss and 6 ms of wander", "rate=400M,rtt=80ms,queue=40ms,loss=0.5%,wander=6ms/150ms"},
		{"10 ms of wander", "rate=300M,rtt=40ms,queue=40ms,wander=10ms/100ms"},
		{"Slots of 8 ms", "rate=200M,rtt=20ms,queue=50ms,slot=8ms"},
	} {
		cases = append(cases, Case{c[0], c[1], 12 * time.Second, fullBytes})
	}
	return cases
}
