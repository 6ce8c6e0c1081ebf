package remote

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	// These are built into the sshd of a distribution.
	sshdDir     = "/etc/ssh"
	sshdPIDFile = "/run/sshd.pid"
	// maxIncludeDepth is sshd's.
	maxIncludeDepth = 16
)

var (
	distributionSSHDs = []string{"/usr/sbin/sshd", "/usr/bin/sshd"}
	// listenerTitle has the command line, without its quoting.
	listenerTitle = regexp.MustCompile(`^sshd: (.*) \[listener\]`)
	// configOption is -f, perhaps after options that take no value.
	configOption = regexp.MustCompile(`^-[46DdeGiqRrTtV]*f(.*)`)
	// sftpOptions are the keywords by which -o may bear on sftp.
	sftpOptions = regexp.MustCompile(`(?i)(^|\s)(-\w*o)?(subsystem|include)[\s=]`)
)

// sshdConfig is the configuration of the sshd that started us.
type sshdConfig struct {
	path string
	// loaded is when sshd read it, or earlier.
	loaded time.Time
	// standard means that relative names are under sshdDir.
	standard bool
}

func findSSHDConfig() (sshdConfig, error) {
	for p := process(os.Getppid()); p != 0; p = p.parent() {
		title := listenerTitle.FindStringSubmatch(p.file("cmdline"))
		if title == nil {
			continue
		}
		config, err := parseSSHDCommand(title[1])
		config.loaded = p.started().Add(2 * clockTick)
		// A reload keeps the process, and writes this file again.
		pid, _ := os.ReadFile(sshdPIDFile)
		if info, err := os.Stat(sshdPIDFile); err == nil && strings.TrimSpace(string(pid)) == strconv.Itoa(int(p)) {
			config.loaded = info.ModTime()
		}
		return config, err
	}
	return sshdConfig{}, errors.New("xdpudt cannot see how sshd was started")
}

func parseSSHDCommand(line string) (sshdConfig, error) {
	words := strings.Fields(line)
	if len(words) == 0 || sftpOptions.MatchString(line) {
		return sshdConfig{}, errors.New("sshd's command line may set options for sftp")
	}
	config := sshdConfig{standard: slices.Contains(distributionSSHDs, words[0])}
	if config.standard {
		config.path = filepath.Join(sshdDir, "sshd_config")
	}
	for i, word := range words {
		option := configOption.FindStringSubmatch(word)
		if option == nil {
			continue
		}
		value := slices.DeleteFunc(slices.Concat(option[1:], words[i+1:]), func(w string) bool { return w == "" })
		config.path = ""
		if len(value) == 1 || len(value) > 1 && value[1][0] == '-' { // otherwise the name has a space
			config.path = value[0]
		}
	}
	if !filepath.IsAbs(config.path) {
		return sshdConfig{}, errors.New("xdpudt cannot tell which configuration sshd has read")
	}
	return config, nil
}

// sftp returns the words after "Subsystem sftp".
func (c sshdConfig) sftp() ([]string, error) {
	r := configReader{sshdConfig: c}
	if err := r.read(c.path, false, 0); err != nil {
		return nil, fmt.Errorf("sshd's options for sftp are not known: %w", err)
	}
	if len(r.words) == 0 {
		return nil, errors.New("sshd has no subsystem for sftp")
	}
	return r.words, nil
}

type configReader struct {
	sshdConfig
	// words are those of the first Subsystem line for sftp, which is the one that counts.
	words []string
}

// read goes through a file. A Match block lasts to the end of its file, and covers the files that it includes.
func (r *configReader) read(path string, inMatch bool, depth int) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := r.checkUnchanged(path); err != nil {
		return err
	}
	includedInMatch := inMatch
	for line := range strings.Lines(string(text)) {
		keyword, args := splitConfigLine(line)
		if len(args) == 0 {
			continue
		}
		quoted := strings.ContainsAny(keyword+strings.Join(args, ""), `"'\`)
		switch keyword = strings.Trim(keyword, `"`); {
		case keyword == "match":
			inMatch = includedInMatch || len(args) > 1 || !strings.EqualFold(args[0], "all")
		case keyword != "include" && keyword != "subsystem":
		case quoted:
			return fmt.Errorf("%s has quotes in a line for %s", path, keyword)
		case keyword == "include":
			if err := r.include(args, inMatch, depth+1); err != nil {
				return err
			}
		case !strings.EqualFold(args[0], "sftp"):
		case inMatch || args[0] != "sftp":
			return fmt.Errorf("%s sets them for some logins only", path)
		case r.words == nil:
			r.words = args[1:]
		}
	}
	return nil
}

func splitConfigLine(line string) (keyword string, args []string) {
	line = strings.TrimSpace(line)
	end := strings.IndexAny(line, " \t=")
	if end < 0 {
		return "", nil
	}
	args = strings.Fields(strings.TrimPrefix(strings.TrimSpace(line[end:]), "="))
	if comment := slices.IndexFunc(args, func(word string) bool { return word[0] == '#' }); comment >= 0 {
		args = args[:comment]
	}
	return strings.ToLower(line[:end]), args
}

func (r *configReader) include(patterns []string, inMatch bool, depth int) error {
	for _, pattern := range patterns {
		if !filepath.IsAbs(pattern) && r.standard {
			pattern = filepath.Join(sshdDir, pattern)
		}
		paths, err := r.expand(pattern)
		if err == nil && depth > maxIncludeDepth {
			err = errors.New("files are included too deeply")
		}
		for _, path := range paths {
			if err == nil {
				err = r.read(path, inMatch, depth)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// expand differs from filepath.Glob in that a folder that cannot be read is an error.
func (r *configReader) expand(pattern string) (paths []string, _ error) {
	dir, name := filepath.Split(pattern)
	if !filepath.IsAbs(dir) || strings.ContainsAny(dir, "*?[") || strings.Contains(name, "[") {
		return nil, fmt.Errorf("xdpudt does not expand %s", pattern)
	}
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		hidden := entry.Name()[0] == '.' && !strings.HasPrefix(name, ".")
		if matches, _ := filepath.Match(name, entry.Name()); matches && !hidden {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	if err == nil && !slices.Equal(paths, []string{pattern}) { // a file may have been removed
		err = r.checkUnchanged(dir)
	}
	return paths, err
}

func (r *configReader) checkUnchanged(path string) error {
	info, err := os.Stat(path)
	if err == nil && info.Mode()&fs.ModeDevice == 0 && info.ModTime().After(r.loaded) {
		return fmt.Errorf("%s has changed since sshd read it", path)
	}
	return err
}
