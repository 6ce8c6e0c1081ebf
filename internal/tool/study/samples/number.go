package samples

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
)

var (
	errExponent  = errors.New("is in exponent form, so a spreadsheet has rounded it; go back to the original file, or format the column as a number without decimals before saving")
	errAmbiguous = errors.New("could have three decimals or a thousands separator; save the column with neither")
	errNotWhole  = errors.New("is not a whole number of 0 or more")
	errTooLarge  = errors.New("is too large")

	exponentForm = regexp.MustCompile(`^[0-9]+([.,][0-9]*)?[eE][-+]?[0-9]+$`)
	zeroFraction = regexp.MustCompile(`[.,]0*$`)
	grouped      = regexp.MustCompile(`^[1-9][0-9]{0,2}([.,'’ \x{a0}\x{202f}][0-9]{2,3})*[.,'’ \x{a0}\x{202f}][0-9]{3}$`)
)

// numberReader reads whole numbers as spreadsheets write them. The format has no
// fractions, so "1.500" can only be 1500, and "1500,00" too.
type numberReader struct {
	// point is the thousands separator, '.' or ',', once a cell has shown it.
	// It settles "12.000".
	point byte
}

func (n *numberReader) parse(cell string) (int64, error) {
	if v, err := strconv.ParseUint(cell, 10, 63); err == nil {
		return int64(v), nil
	}
	s := strings.TrimPrefix(unquoteText(cell), "+")
	if exponentForm.MatchString(s) {
		return 0, errExponent
	}
	if !grouped.MatchString(s) || mixesMarks(s) {
		s = zeroFraction.ReplaceAllString(s, "")
	}
	if grouped.MatchString(s) && !mixesMarks(s) {
		if err := n.learnPoint(s); err != nil {
			return 0, err
		}
		s = canonical(s)
	}
	v, err := strconv.ParseUint(s, 10, 63)
	if errors.Is(err, strconv.ErrRange) {
		return 0, errTooLarge
	} else if err != nil {
		return 0, errNotWhole
	}
	return int64(v), nil
}

func (n *numberReader) learnPoint(s string) error {
	i := strings.IndexAny(s, ".,")
	if i < 0 {
		return nil
	}
	if s[i+1:] == "000" && s[i] != n.point {
		return errAmbiguous
	}
	n.point = s[i]
	return nil
}

// mixesMarks reports whether s has two kinds of mark among its digits, of which
// the last would be a decimal point.
func mixesMarks(s string) bool {
	var first rune
	for _, r := range s {
		switch {
		case r >= '0' && r <= '9':
		case first == 0:
			first = r
		case r != first:
			return true
		}
	}
	return false
}

// absent reports whether a cell is empty, or is what tools write for empty.
func absent(cell string) bool {
	if cell != "" && cell[0] >= '0' && cell[0] <= '9' {
		return false
	}
	switch strings.ToLower(cell) {
	case "", "-", "na", "n/a", "#n/a", "nan", "null", "none":
		return true
	}
	return false
}
