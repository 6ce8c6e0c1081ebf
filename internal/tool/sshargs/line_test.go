package sshargs

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

func takesValue(name string) bool { return name == "ports" }

func TestParse(t *testing.T) {
	for args, want := range map[string]string{ // ours | ssh's, to log in | the command
		"host ls -l --stats":                   "|-- host|ls -l --stats",
		"--stats -l me host --ports 1-2 -4 ls": "--stats --ports 1-2|-l me -4 -- host|ls",
		"-qnp22 -oA=b -vi --stats host cat":    "|-q -p 22 -o A=b -v -i --stats -- host|cat",
		"-x -s -- host sftp":                   "|-x -- host|sftp",
		"-- host -l --ports":                   "|-- host|-l --ports",
		"host -- -- x":                         "|-- host|-- x",
		"--ports=7 host - x":                   "--ports=7|-- host|- x",
		"host -N":                              "|-N -- host|",
		"-Z host ls":                           "|-- |",
		"host -p":                              "|-- |",
	} {
		l := Parse(strings.Fields(args), takesValue)
		if got := strings.Join(l.Long, " ") + "|" + strings.Join(l.Login("ns"), " ") + "|" + strings.Join(l.Command, " "); got != want {
			t.Errorf("%s: got %q, want %q", args, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("--ports 1 -vp 22 host -oA -- a b")
	f.Fuzz(func(t *testing.T, text string) {
		args := strings.Split(text, " ")
		l := Parse(args, takesValue)
		if len(l.Long)+len(l.Plain) != len(args) || len(l.Long) == 0 && !slices.Equal(l.Plain, args) {
			t.Fatalf("%q became %q and %q", args, l.Long, l.Plain)
		}
		again := Parse(append(l.Login(""), l.Command...), takesValue)
		if again.Host != l.Host || !slices.Equal(again.Options, l.Options) || !slices.Equal(again.Command, l.Command) {
			t.Errorf("%+v means %+v to ssh", l, again)
		}
	})
}

func TestWords(t *testing.T) {
	got, err := Words(` -o 'A b'  -i"it's" '' `)
	if want := []string{"-o", "A b", "-iit's", ""}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := Words(`-o 'A`); err == nil {
		t.Error("an open quote passes")
	}
}

func TestQuote(t *testing.T) {
	for _, text := range []string{"", "a b", `it's \ $(x) "!" *`, "a;b", "~"} {
		if got, err := exec.Command("sh", "-c", "printf '<%s>' "+Quote(text)).Output(); err != nil || string(got) != "<"+text+">" {
			t.Errorf("%q came out as %q, %v", text, got, err)
		}
	}
}
