// Package printable keeps text from a peer or a file from steering the terminal that shows it.
package printable

import (
	"strings"
	"unicode"
)

// Line returns text with a space for each control character, line breaks included.
func Line(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}
