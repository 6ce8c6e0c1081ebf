package benchout

import (
	"strings"
	"testing"
	"time"
)

func FuzzStrftime(f *testing.F) {
	at := time.Date(2026, 3, 4, 5, 6, 7, 0, time.UTC)
	if got, _ := strftime("%F %T%z Jan 2 %s%%", at); got != "2026-03-04 05:06:07+0000 Jan 2 1772600767%" {
		f.Errorf("got %q", got)
	}
	f.Add("%c %")
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = strftime(text, at) // it must not panic
		if got, err := strftime(strings.ReplaceAll(text, "%", "%%"), at); got != text || err != nil {
			t.Errorf("%q became %q, %v", text, got, err)
		}
	})
}
