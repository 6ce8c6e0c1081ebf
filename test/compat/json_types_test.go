package compat

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// The source shows the keys that no test can make appear, and those that peers
// send each other. Types may move and change their names, so a released one is
// matched with whichever of today's is nearest.
func TestJSONTypes(t *testing.T) {
	eachRelease(t, func(t *testing.T, release *version) {
		released, now := release.jsonTypes(t), today.jsonTypes(t)
		if len(released) == 0 {
			t.Fatal("found no JSON in the release")
		}
		for place, keys := range released {
			lost := keys.lostIn(nil)
			for _, candidate := range now {
				if l := keys.lostIn(candidate); len(l) < len(lost) {
					lost = l
				}
			}
			for _, fact := range lost {
				t.Errorf("released in %s, and no longer so: %s", place, fact)
			}
		}
	})
}

// jsonTypes describes each of the command's structs that has JSON tags, by its
// place in the source.
func (v *version) jsonTypes(t *testing.T) map[string]facts {
	listing, err := tool(v.source, "go", "list", "-trimpath", "-buildvcs=false", "-deps", "-export", "-json=ImportPath,Dir,Export,GoFiles,Module", "./cmd/xdpudt")
	must(t, err)
	fset, exports := token.NewFileSet(), map[string]string{}
	config := types.Config{Importer: importer.ForCompiler(fset, "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })}
	found := map[string]facts{}
	for packages := json.NewDecoder(bytes.NewReader(listing)); packages.More(); {
		var pkg struct {
			ImportPath, Dir, Export string
			GoFiles                 []string
			Module                  struct{ Main bool }
		}
		must(t, packages.Decode(&pkg))
		exports[pkg.ImportPath] = pkg.Export // dependencies are listed first
		if !pkg.Module.Main {
			continue
		}
		var files []*ast.File
		for _, name := range pkg.GoFiles {
			file, err := parser.ParseFile(fset, filepath.Join(pkg.Dir, name), nil, parser.SkipObjectResolution)
			must(t, err)
			files = append(files, file)
		}
		info := types.Info{Types: map[ast.Expr]types.TypeAndValue{}}
		_, err := config.Check(pkg.ImportPath, fset, files, &info)
		must(t, err)
		for expr, typed := range info.Types {
			if _, declared := expr.(*ast.StructType); !declared {
				continue
			}
			if s := typed.Type.(*types.Struct); hasJSONTags(s) {
				at, keys := fset.Position(expr.Pos()), facts{}
				keys.addFields("", s, true, nil)
				found[fmt.Sprintf("%s/%s:%d", filepath.Base(pkg.Dir), filepath.Base(at.Filename), at.Line)] = keys
			}
		}
	}
	return found
}

func hasJSONTags(s *types.Struct) bool {
	for i := range s.NumFields() {
		if reflect.StructTag(s.Tag(i)).Get("json") != "" {
			return true
		}
	}
	return false
}

// addFields follows encoding/json. The struct is certain unless it is embedded
// by a pointer, and outer holds the structs around it.
func (f facts) addFields(path string, s *types.Struct, certain bool, outer []*types.Struct) {
	if slices.Contains(outer, s) {
		return
	}
	outer = append(outer, s)
	for i := range s.NumFields() {
		field, tag := s.Field(i), reflect.StructTag(s.Tag(i)).Get("json")
		name, options, _ := strings.Cut(tag, ",")
		value, isPointer := pointee(field.Type())
		inner, isStruct := value.Underlying().(*types.Struct)
		switch {
		case field.Embedded() && name == "" && isStruct:
			f.addFields(path, inner, certain && !isPointer, outer)
		case field.Exported() && tag != "-":
			key, optional := path+"."+cmp.Or(name, field.Name()), strings.Contains(options, "omit")
			if certain && !optional {
				f[key+" is always there"] = true
			}
			if optional || !isPointer {
				f[key+" is not nullable"] = true
			}
			if strings.Contains(options, "string") {
				value = types.Typ[types.String]
			}
			f.addValue(key, value, outer)
		}
	}
}

func (f facts) addValue(path string, typ types.Type, outer []*types.Struct) {
	typ, _ = pointee(typ)
	methods := types.NewMethodSet(types.NewPointer(typ))
	if methods.Lookup(nil, "MarshalJSON") != nil {
		f[path+" encodes itself"] = true
		return
	}
	if methods.Lookup(nil, "MarshalText") != nil {
		typ = types.Typ[types.String]
	}
	switch typ := typ.Underlying().(type) {
	case *types.Struct:
		f[path+" is an object"] = true
		f.addFields(path, typ, true, outer)
	case *types.Map:
		f[path+" is an object"] = true
		f.addValue(path+".*", typ.Elem(), outer)
	case interface{ Elem() types.Type }:
		f[path+" is an array"] = true
		f.addValue(path+"[]", typ.Elem(), outer)
	case *types.Basic:
		for kind, what := range map[types.BasicInfo]string{
			types.IsBoolean: "a boolean", types.IsString: "a string", types.IsNumeric: "a number", types.IsInteger: "an integer",
		} {
			if typ.Info()&kind != 0 {
				f[path+" is "+what] = true
			}
		}
	}
}

func pointee(typ types.Type) (_ types.Type, isPointer bool) {
	if p, ok := typ.Underlying().(*types.Pointer); ok {
		return p.Elem(), true
	}
	return typ, false
}
