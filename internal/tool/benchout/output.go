package benchout

import (
	"cmp"
	"io"
)

// Output is where a running test is shown. If that is lost, as in "| head", the
// test would load the path for nobody.
type Output struct {
	io.Writer
	// Failed, if set, hears of each write that fails, and Err is the error of the first.
	Failed func(error)
	Err    error
}

func (o *Output) Write(p []byte) (int, error) {
	n, err := o.Writer.Write(p)
	if o.Err = cmp.Or(o.Err, err); err != nil && o.Failed != nil {
		o.Failed(err)
	}
	return n, err
}
