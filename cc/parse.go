package cc

import (
	"fmt"
	"slices"
	"strings"
)

// Default returns the controller of a connection that names none.
func Default() Controller { return new(hybrid) }

// settings is the parameter struct of one algorithm.
type settings interface {
	params() []param
	Factory() (Factory, error)
}

var algorithms = []struct {
	name  string
	blank func() settings
}{
	{"hybrid", func() settings { return new(Hybrid) }},
	{"daimd", func() settings { return new(DAIMD) }},
	{"aiad", func() settings { return new(AIAD) }},
	{"sabul", func() settings { return new(SABUL) }},
	{"aimd", func() settings { return new(AIMD) }},
	{"mraimd", func() settings { return new(MRAIMD) }},
	{"fixed", func() settings { return new(Fixed) }},
	{"bbr", func() settings { return new(BBR) }},
	{"cubic", func() settings { return new(CUBIC) }},
}

// maxSpecBytes is several times the longest valid specification.
const maxSpecBytes = 1024

// Names lists the controllers that Parse knows.
func Names() []string {
	names := make([]string, len(algorithms))
	for i, a := range algorithms {
		names[i] = a.name
	}
	return names
}

// Parse reads a specification of the form NAME[:key=value,...], such as
// "daimd" or "aimd:alpha=0.2,beta=0.875". The keys stand beside the fields of
// each algorithm's type. An error lists the valid choices.
func Parse(spec string) (Factory, error) {
	if len(spec) > maxSpecBytes {
		return nil, fmt.Errorf("congestion controller: the specification is longer than %d bytes", maxSpecBytes)
	}
	name, list, hasList := strings.Cut(spec, ":")
	name = canonical(name)
	i := slices.Index(Names(), name)
	if i < 0 {
		return nil, fmt.Errorf("unknown congestion controller %q: choose from %s", name, strings.Join(Names(), ", "))
	}
	s := algorithms[i].blank()
	if hasList {
		if err := assign(s.params(), list); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	return s.Factory()
}

func canonical(word string) string { return strings.ToLower(strings.TrimSpace(word)) }

// assign sets params from a list of key=value.
func assign(params []param, list string) error {
	seen := make([]bool, len(params))
	for item := range strings.SplitSeq(list, ",") {
		key, value, _ := strings.Cut(item, "=")
		key, value = canonical(key), strings.TrimSpace(value)
		i := slices.IndexFunc(params, func(p param) bool { return p.key == key })
		switch {
		case i < 0:
			return fmt.Errorf("unknown parameter %q: %s", key, choices(params))
		case seen[i]:
			return fmt.Errorf("%s is given twice", key)
		case !params[i].parse(value):
			return fmt.Errorf("bad %s %q: want %s=%s", key, value, key, params[i].want)
		}
		seen[i] = true
	}
	return nil
}

func choices(params []param) string {
	if len(params) == 0 {
		return "this controller takes none"
	}
	keys := make([]string, len(params))
	for i, p := range params {
		keys[i] = p.key
	}
	return "give key=value with a key from " + strings.Join(keys, ", ")
}
