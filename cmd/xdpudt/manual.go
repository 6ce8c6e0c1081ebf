//go:build xdpudt_manual

package main

import (
	"cmp"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"

	"github.com/xdpudt/xdpudt/internal/tool/version"
)

// With this build tag the program only writes its manual pages, into the
// current directory. That keeps the generator out of the shipped binary.
func init() {
	root := newRootCommand()
	root.DisableAutoGenTag = true
	toMarkdown(root)
	header := &doc.GenManHeader{Section: "1", Source: "xdpudt " + version.String(), Manual: "xdpudt manual"}
	cobra.CheckErr(doc.GenManTree(root, header, "."))
	os.Exit(0)
}

// The generator reads help as Markdown, which would swallow these characters.
var markdown = strings.NewReplacer(`\`, `\\`, "*", `\*`, "_", `\_`, "<", `\<`, "[", `\[`)

func toMarkdown(cmd *cobra.Command) {
	paragraphs := strings.Split(cmp.Or(cmd.Long, cmd.Short), "\n\n")
	for i, p := range paragraphs {
		if strings.Contains(p, "  ") { // laid out in columns
			paragraphs[i] = "```\n" + p + "\n```"
		} else {
			paragraphs[i] = markdown.Replace(p)
		}
	}
	// The generator's own list of flags drops the names of their values.
	paragraphs = append(paragraphs, "# OPTIONS")
	cmd.InitDefaultHelpFlag()
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if !f.Hidden {
			paragraphs = append(paragraphs, describeFlag(f))
		}
		f.Hidden = true
	})
	cmd.Long = strings.Join(paragraphs, "\n\n")
	for _, sub := range cmd.Commands() {
		toMarkdown(sub)
	}
}

func describeFlag(f *pflag.Flag) string {
	value, usage := pflag.UnquoteUsage(f)
	term := "**--" + f.Name + "**"
	if f.Shorthand != "" {
		term = "**-" + f.Shorthand + "**, " + term
	}
	if value != "" {
		term += " " + markdown.Replace(value)
	}
	if !slices.Contains([]string{"", "0", "0s", "0%", "false", "[]"}, f.DefValue) {
		usage += " (default " + f.DefValue + ")"
	}
	return term + "\n: " + markdown.Replace(usage)
}
