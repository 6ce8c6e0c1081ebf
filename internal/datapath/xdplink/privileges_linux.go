package xdplink

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Holds reports whether the calling thread has a capability, such as unix.CAP_BPF.
func Holds(capability uint) bool {
	return heldSets()[capability/32].Effective&(1<<(capability%32)) != 0
}

func heldSets() (sets [2]unix.CapUserData) {
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) // on an error none is held
	return sets
}

// renounce takes capabilities from the calling thread.
func renounce(capabilities ...uint) error {
	sets := heldSets()
	for _, capability := range capabilities {
		sets[capability/32].Effective &^= 1 << (capability % 32)
	}
	return unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
}

// MissingCapabilities names those that Open needs and the calling thread lacks.
func MissingCapabilities() (missing []string) {
	if !Holds(unix.CAP_NET_RAW) {
		missing = append(missing, "CAP_NET_RAW")
	}
	if !Holds(unix.CAP_NET_ADMIN) {
		missing = append(missing, "CAP_NET_ADMIN")
	}
	if !Holds(unix.CAP_BPF) && !Holds(unix.CAP_SYS_ADMIN) {
		missing = append(missing, "CAP_BPF")
	}
	return missing
}

// NeedsPerfmon reports whether err is a refusal by the verifier that CAP_PERFMON
// may lift. Without it, some older kernels forbid comparing pointers into a packet.
func NeedsPerfmon(err error) bool {
	_, refused := errors.AsType[*ebpf.VerifierError](err)
	return refused && errors.Is(err, unix.EACCES) && !Holds(unix.CAP_PERFMON) && !Holds(unix.CAP_SYS_ADMIN)
}

// checkCapabilities spares a NIC the reset of an attach that would come to nothing.
func checkCapabilities() error {
	if missing := MissingCapabilities(); len(missing) > 0 {
		return fmt.Errorf("%w without %s (run as root, or grant the capabilities: setcap %s+ep PROGRAM)",
			unix.EPERM, strings.Join(missing, ", "), Capabilities)
	}
	return nil
}
