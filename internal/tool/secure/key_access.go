package secure

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/xdpudt/xdpudt/internal/tool/sshargs"
)

const (
	rootID = 0

	ownerWrite fs.FileMode = 0o200
	groupRead  fs.FileMode = 0o040
	notOwner   fs.FileMode = 0o077
)

// user is who reads a key. The first of its groups is the primary one.
type user struct {
	id     int
	groups []int
}

func currentUser() user {
	groups, _ := os.Getgroups() // without them the advice is only less apt
	return user{os.Geteuid(), append([]int{os.Getegid()}, groups...)}
}

// grantee is a user or a group that may read a file.
type grantee struct {
	id      int
	isGroup bool
	// entry is how setfacl names it, as in "u:1000" or, for the file's group, "g:".
	entry string
}

func (g grantee) includes(u user) bool {
	if g.isGroup {
		return slices.Contains(u.groups, g.id)
	}
	return g.id == u.id
}

// keyFile is what decides who can get at a key.
type keyFile struct {
	path         string
	mode         fs.FileMode
	owner, group int
	// grantees are those whom the mode's group bits govern: the file's group, or
	// the readers in its access control list.
	grantees      []grantee
	hasACL        bool
	readOnlyMount bool
}

func describeKeyFile(path string, info fs.FileInfo) keyFile {
	st := info.Sys().(*syscall.Stat_t)
	f := keyFile{path: path, mode: info.Mode().Perm(), owner: int(st.Uid), group: int(st.Gid), readOnlyMount: onReadOnlyMount(path)}
	f.grantees, f.hasACL = aclReaders(path, f.group)
	if !f.hasACL {
		f.grantees = []grantee{{id: f.group, isGroup: true, entry: "g:"}}
	}
	return f
}

// checkPrivate admits a file that only its owner can use, or that root owns and
// lets one group or user read. The latter is how Kubernetes, systemd and
// administrators hand a secret to a service.
func (f keyFile) checkPrivate(u user) error {
	if f.mode&notOwner == 0 {
		return nil
	}
	if f.mode&notOwner != groupRead || !f.rootShares(u) {
		return fmt.Errorf("%s is open to other users (mode %04o): %s", f.path, f.mode, f.cure(u))
	}
	if entries := f.surplusEntries(u); len(entries) > 0 {
		return fmt.Errorf("%s is open to other users (by its access control list): as root, run setfacl -m %s:- %s",
			f.path, strings.Join(entries, ":-,"), f.operand())
	}
	return nil
}

// rootShares reports whether root owns the file and means its group bits. In a
// file like any other that root writes for itself, they come from the umask.
func (f keyFile) rootShares(u user) bool {
	return f.owner == rootID && (u.id != rootID || len(f.services()) > 0 || f.readOnlyMount || f.mode&ownerWrite == 0)
}

// services returns the grantees other than root and its group.
func (f keyFile) services() []grantee {
	return slices.DeleteFunc(slices.Clone(f.grantees), func(g grantee) bool { return g.id == rootID })
}

// surplusEntries returns the entries of a list with several services that do not let u in.
func (f keyFile) surplusEntries(u user) (entries []string) {
	services := f.services()
	if len(services) == 1 {
		return nil
	}
	for _, g := range services {
		if !g.includes(u) {
			entries = append(entries, g.entry)
		}
	}
	return entries
}

// cure says how to make the file private and leave it readable to u.
func (f keyFile) cure(u user) string {
	path := f.operand()
	switch {
	case f.readOnlyMount:
		return fmt.Sprintf("it is mounted read-only, so mount it as root's, with group %d and mode 0440 (in Kubernetes, set fsGroup and defaultMode: 0440)", u.groups[0])
	case f.owner == rootID && u.id == rootID && len(f.services()) > 0:
		return "run chmod 640 " + path
	case f.owner == u.id, u.id == rootID:
		return "run chmod 600 " + path
	case f.owner != rootID:
		return fmt.Sprintf("it belongs to user %d, so get a copy of your own, or as root, run chown root:%d %s && chmod 640 %[3]s", f.owner, u.groups[0], path)
	case slices.ContainsFunc(f.grantees, func(g grantee) bool { return g.includes(u) }):
		return "as root, run chmod 640 " + path
	case f.hasACL: // whose entry for the group chmod would not change
		return fmt.Sprintf("as root, run setfacl -m u:%d:r %s && chmod 640 %[2]s", u.id, path)
	default:
		return fmt.Sprintf("as root, run chgrp %d %s && chmod 640 %[2]s", u.groups[0], path)
	}
}

// cureForDenial says how to let u read a key that it could not open.
func cureForDenial(path string, u user) string {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Sprintf("user %d must be able to enter each directory above it", u.id)
	}
	if err != nil || u.id == rootID {
		return "check the security policy and the capabilities of this process"
	}
	return describeKeyFile(path, info).cure(u)
}

// operand is the path as an argument in a shell command.
func (f keyFile) operand() string {
	if strings.HasPrefix(f.path, "-") {
		return sshargs.Quote("./" + f.path)
	}
	return sshargs.Quote(f.path)
}

func onReadOnlyMount(path string) bool {
	const readOnly = 1 // ST_RDONLY on Linux, and MNT_RDONLY on macOS
	var mount unix.Statfs_t
	return unix.Statfs(path, &mount) == nil && mount.Flags&readOnly != 0
}
