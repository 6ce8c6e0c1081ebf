package benchout

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

var strftimeLayouts = map[byte]string{
	'a': "Mon", 'A': "Monday", 'b': "Jan", 'B': "January", 'c': time.ANSIC, 'd': "02", 'D': "01/02/06", 'e': "_2",
	'F': time.DateOnly, 'H': "15", 'I': "03", 'j': "002", 'm': "01", 'M': "04", 'p': "PM", 'R': "15:04", 'S': "05",
	'T': time.TimeOnly, 'x': "01/02/06", 'X': time.TimeOnly, 'y': "06", 'Y': "2006", 'z': "-0700", 'Z': "MST",
	'n': "\n", 't': "\t", '%': "%",
}

// strftime formats t as C does in the POSIX locale, for the common directives.
func strftime(format string, t time.Time) (string, error) {
	var b strings.Builder
	for {
		text, rest, found := strings.Cut(format, "%")
		b.WriteString(text)
		switch {
		case !found:
			return b.String(), nil
		case strings.HasPrefix(rest, "s"):
			b.WriteString(strconv.FormatInt(t.Unix(), 10))
		case rest != "" && strftimeLayouts[rest[0]] != "":
			b.WriteString(t.Format(strftimeLayouts[rest[0]]))
		default:
			return "", fmt.Errorf("%%%.1s is not supported: use %%c, %%F, %%T, %%s, %%Y, %%m, %%d, %%H, %%M, %%S or %%z", rest)
		}
		format = rest[1:]
	}
}
