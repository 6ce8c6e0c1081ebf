package cli

import (
	"encoding/binary"
	"os"
	"regexp"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/lab/testenv"
)

// useKey is a command that loads the key k, and then fails with keyAccepted.
const (
	useKey      = ` send --key k 127.0.0.1:9 missing`
	keyAccepted = "open missing: no such file"
)

func TestKeyThatRootHandsToAService(t *testing.T) {
	t.Parallel()
	for _, script := range []string{
		"chgrp 65534 k; chmod 440 k; nobody",
		"chgrp 2000 k; chmod 640 k; groups=2000; nobody",
		"chgrp 2000 k; chmod 640 k; xdpudt",
		"chmod 440 k; groups=0; nobody",
		"chmod 440 k; xdpudt",
		// A Kubernetes secret with fsGroup.
		"mkdir ..1; mv k ..1; ln -s ..1 ..data; ln -s ..data/k k; chgrp 2000 k; chmod 440 k; mount -o remount,ro $PWD; groups=2000; nobody",
	} {
		inScratchMount(t, "xdpudt keygen k; "+script+useKey).exits(1, keyAccepted)
	}
}

// Each refusal ends in a command after which the same user can load the key.
func TestKeyAdviceWorks(t *testing.T) {
	t.Parallel()
	const open, denied = "open to other users", "permission denied"
	for script, says := range map[string]string{
		"chmod 644 k; as=nobody":                            open,
		"chmod 644 k; as=xdpudt":                            open,
		"chgrp 65534 k; chmod 444 k; as=nobody":             open,
		"chgrp 65534 k; chmod 660 k; as=nobody":             open,
		"chgrp 2000 k; chmod 644 k; groups=2000; as=nobody": open,
		"chgrp 2000 k; chmod 644 k; as=nobody":              open,
		"chgrp 2000 k; chmod 642 k; as=xdpudt":              open,
		"chown 65534:65534 k; chmod 640 k; as=nobody":       open,
		"chown 1:65534 k; chmod 640 k; as=nobody":           open,
		"chown 1:1 k; chmod 640 k; as=xdpudt":               open,
		"as=nobody":                                         denied,
		"chgrp 65534 k; as=nobody":                          denied,
		"chown 65534 k; chmod 0 k; as=nobody":               denied,
	} {
		script = "xdpudt keygen k; " + script + "\n"
		cure := inScratchMount(t, script+"$as"+useKey).exits(1, says).await(`run (ch[^)\n]*)`)
		inScratchMount(t, script+cure+"; $as"+useKey).exits(1, keyAccepted)
	}
	inScratchMount(t, "xdpudt keygen k; chmod 644 k; mount -o remount,ro $PWD; nobody"+useKey).exits(1, open+".*defaultMode: 0440")
}

// letRead gives a file the access control list that systemd gives a credential.
func letRead(t *testing.T, path string, users ...uint32) {
	const version, owner, user, group, mask, others = 2, 0x01, 0x02, 0x04, 0x10, 0x20
	type entry struct {
		Tag, Permissions uint16
		ID               uint32
	}
	entries := []entry{{owner, unix.R_OK, 0}}
	for _, id := range slices.Sorted(slices.Values(users)) {
		entries = append(entries, entry{user, unix.R_OK, id})
	}
	entries = append(entries, entry{group, 0, 0}, entry{mask, unix.R_OK, 0}, entry{others, 0, 0})
	list, err := binary.Append(binary.LittleEndian.AppendUint32(nil, version), binary.LittleEndian, entries)
	must(t, err)
	must(t, unix.Setxattr(path, "system.posix_acl_access", list, 0))
}

func TestKeyWithAccessControlList(t *testing.T) {
	t.Parallel()
	testenv.NeedRoot(t)
	key := newKey(t)
	use := func() *process { return inScratchMount(t, "touch k; mount --bind "+key+" k; nobody"+useKey) }
	letRead(t, key, 65534)
	use().exits(1, keyAccepted)
	letRead(t, key, 65534, 1000)
	use().exits(1, "open to other users .*"+regexp.QuoteMeta("setfacl -m u:1000:- k"))
	letRead(t, key, 1000)
	use().exits(1, "permission denied .*setfacl -m u:65534:r k")
	must(t, os.Chown(key, 65534, 65534))
	letRead(t, key, 1000)
	use().exits(1, "open to other users .*chmod 600")
}
