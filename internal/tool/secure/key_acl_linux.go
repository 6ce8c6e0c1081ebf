package secure

import (
	"encoding/binary"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// The layout of a POSIX access control list as an extended attribute: a version,
// and then a 16-bit tag, 16 bits of permissions and a 32-bit ID for each entry.
const (
	aclAttribute   = "system.posix_acl_access"
	aclMaxBytes    = 64 << 10
	aclHeaderBytes = 4
	aclEntryBytes  = 8

	aclNamedUser  = 0x02
	aclFileGroup  = 0x04
	aclNamedGroup = 0x08
)

// aclReaders returns the users and groups that a file's access control list lets
// read, apart from the owner. listed is false if the file has no list.
func aclReaders(path string, fileGroup int) (readers []grantee, listed bool) {
	list := make([]byte, aclMaxBytes)
	n, err := unix.Getxattr(path, aclAttribute, list)
	if err != nil || n < aclHeaderBytes || (n-aclHeaderBytes)%aclEntryBytes != 0 {
		return nil, false
	}
	for entry := range slices.Chunk(list[aclHeaderBytes:n], aclEntryBytes) {
		if binary.LittleEndian.Uint16(entry[2:])&unix.R_OK == 0 {
			continue
		}
		switch id := int(binary.LittleEndian.Uint32(entry[4:])); binary.LittleEndian.Uint16(entry) {
		case aclNamedUser:
			readers = append(readers, grantee{id: id, entry: fmt.Sprint("u:", id)})
		case aclFileGroup:
			readers = append(readers, grantee{id: fileGroup, isGroup: true, entry: "g:"})
		case aclNamedGroup:
			readers = append(readers, grantee{id: id, isGroup: true, entry: fmt.Sprint("g:", id)})
		}
	}
	return readers, true
}
