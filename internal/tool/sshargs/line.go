// Package sshargs reads OpenSSH's command line and asks ssh for its settings.
package sshargs

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// The letters of OpenSSH 10's options, without a value and with one.
const (
	switches = "1246AaCfGgKkMNnqsTtVvXxYy"
	valued   = "BbcDEeFIiJLlmOoPpQRSWw"
)

// Option is one of ssh's.
type Option struct {
	Letter byte
	Value  string
}

// Line is a command line of ssh, among whose options are long ones of ours.
type Line struct {
	// Long has our options, and Plain every other word as it was given.
	Long, Plain []string
	// Options, Host and Command are the meaning of Plain. Host is empty if there
	// is none, or if an option is unknown or incomplete, which is for ssh to judge.
	Options []Option
	Host    string
	Command []string
}

// Parse splits args as ssh does: options may stand on both sides of the host,
// until "--" or the command's first word. takesValue tells which long options
// are followed by a value.
func Parse(args []string, takesValue func(name string) bool) Line {
	var l Line
	var operands []string
	understood := true
	for len(args) > 0 && len(operands) < 2 {
		word, used := args[0], 1
		switch {
		case word == "--":
			l.Plain, operands = append(l.Plain, args...), append(operands, args[1:]...)
			used = len(args)
		case strings.HasPrefix(word, "--"):
			if takesValue(word[2:]) && len(args) > 1 {
				used = 2
			}
			l.Long = append(l.Long, args[:used]...)
		case len(word) > 1 && word[0] == '-':
			var ok bool
			used, ok = l.cluster(args)
			l.Plain, understood = append(l.Plain, args[:used]...), understood && ok
		default:
			if len(operands) == 1 {
				used = len(args)
			}
			l.Plain, operands = append(l.Plain, args[:used]...), append(operands, args[:used]...)
		}
		args = args[used:]
	}
	if understood && len(operands) > 0 {
		l.Host, l.Command = operands[0], operands[1:]
	}
	return l
}

// cluster takes the options in args[0], and returns how many words they used.
func (l *Line) cluster(args []string) (used int, ok bool) {
	for rest := args[0][1:]; rest != ""; {
		letter := rest[0]
		rest = rest[1:]
		switch {
		case strings.IndexByte(switches, letter) >= 0:
			l.Options = append(l.Options, Option{Letter: letter})
		case strings.IndexByte(valued, letter) < 0 || rest == "" && len(args) < 2:
			return 1, false
		case rest != "":
			l.Options = append(l.Options, Option{letter, rest})
			return 1, true
		default:
			l.Options = append(l.Options, Option{letter, args[1]})
			return 2, true
		}
	}
	return 1, true
}

// Has reports whether any of the letters was given.
func (l Line) Has(letters string) bool {
	return slices.ContainsFunc(l.Options, func(o Option) bool { return strings.IndexByte(letters, o.Letter) >= 0 })
}

// Login returns the words up to and including the host, less the options with
// the given letters. A command may follow them.
func (l Line) Login(without string) []string {
	var words []string
	for _, o := range l.Options {
		if strings.IndexByte(without, o.Letter) >= 0 {
			continue
		}
		if words = append(words, "-"+string(o.Letter)); strings.IndexByte(valued, o.Letter) >= 0 {
			words = append(words, o.Value)
		}
	}
	return append(words, "--", l.Host)
}

// Running returns the same login with another command, and without the options
// that have the given letters.
func (l Line) Running(command, without string) Line {
	return Parse(append(l.Login(without), command), func(string) bool { return false })
}

// Words splits text at white space, except inside single or double quotes.
func Words(text string) ([]string, error) {
	var (
		words  []string
		word   []byte
		inWord bool
		quote  byte
	)
	for _, c := range []byte(text + " ") {
		switch {
		case quote != 0 && c == quote:
			quote = 0
		case quote == 0 && (c == '\'' || c == '"'):
			quote, inWord = c, true
		case quote != 0 || !strings.ContainsRune(" \t\r\n", rune(c)):
			word, inWord = append(word, c), true
		case inWord:
			words, word, inWord = append(words, string(word)), nil, false
		}
	}
	if quote != 0 {
		return nil, errors.New("a quote is not closed")
	}
	return words, nil
}

// Quote makes text one word for sh, csh, fish and their kin. A leading "~/"
// keeps its meaning.
func Quote(text string) string {
	if rest, ok := strings.CutPrefix(text, "~/"); ok {
		return "~/" + Quote(rest)
	}
	if text != "" && strings.Trim(text, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._-") == "" {
		return text
	}
	// The shells disagree on these three inside quotes.
	return fmt.Sprintf("'%s'", strings.NewReplacer(`'`, `'\''`, `\`, `'\\'`, `!`, `'\!'`).Replace(text))
}
