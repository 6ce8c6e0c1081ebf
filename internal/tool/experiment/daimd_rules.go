package experiment

// daimdRule specifies a DAIMD controller by how often one loss event cuts its rate.
type daimdRule string

const (
	paperRule daimdRule = "daimd:reports=1"
	udt4Rule  daimdRule = "daimd:reports=5" // the controller's default
)

// bothRules judges an experiment under the paper's rule, and sets the figures
// under UDT 4's beside those.
func bothRules(run func(*Runner, *Report, daimdRule) error) func(*Runner, *Report) error {
	return func(r *Runner, report *Report) error {
		if err := run(r, report, paperRule); err != nil {
			return err
		}
		report.Setup += " A loss event cuts the rate once, as in the paper. The last column has UDT 4's rule of up to five cuts."
		report.Beside = &Report{Title: "UDT 4"}
		return run(r, report.Beside, udt4Rule)
	}
}
