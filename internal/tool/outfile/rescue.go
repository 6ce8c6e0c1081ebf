package outfile

import (
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

// privateMode is that of rescued data outside the target's directory, whose own
// mode may have been what protected it.
const privateMode = 0o600

// Rescue saves complete data that Commit could not name, and returns where it
// is. It returns "" and no error if there is none. It may have to copy the data,
// so tell whoever waits for the outcome first.
func (f *File) Rescue() (path string, err error) {
	if !f.stranded {
		return "", nil
	}
	f.stranded = false
	if _, err := os.Lstat(f.temp); err == nil {
		path, f.temp = f.temp, ""
		return path, nil
	}
	_ = f.file.Chmod(privateMode) // some file systems have no modes
	for _, dir := range []string{".", os.TempDir()} {
		path = filepath.Join(dir, "xdpudt-"+rand.Text()+".saved")
		if err = link(f.file, path); err != nil {
			err = f.copyTo(path)
		}
		if err == nil {
			syncDir(dir)
			return path, nil
		}
	}
	return "", fmt.Errorf("the data could not be saved in the working directory or in %s: %w", os.TempDir(), cause(err))
}

func (f *File) copyTo(path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, privateMode)
	if err != nil {
		return err
	}
	defer file.Close()
	w := newSparseWriter(file)
	if _, err = io.Copy(w, io.NewSectionReader(f.file, 0, f.sparse.length)); err == nil {
		err = w.finish()
	}
	if err != nil {
		os.Remove(path)
	}
	return err
}
