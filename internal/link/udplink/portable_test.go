//go:build linux && !xdpudt_portable

package udplink

import (
	"os/exec"
	"testing"

	"github.com/xdpudt/xdpudt/internal/testenv"
)

// TestPortableTwin runs this package's tests on the code that other systems use.
func TestPortableTwin(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the package again")
	}
	goTool := testenv.NeedProgram(t, "go", "golang-go")
	if out, err := exec.CommandContext(t.Context(), goTool, "test", "-count=1", "-tags=xdpudt_portable", ".").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
