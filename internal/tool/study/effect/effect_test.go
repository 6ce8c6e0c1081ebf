package effect

import "testing"

// The expectations are those of section VII of Gu, Hong and Grossman.
func TestErrorCostsDAIMDConvergenceOrFairness(t *testing.T) {
	if testing.Short() {
		t.Skip("a long simulation on one goroutine")
	}
	r, err := Simulate(t.Context(), []string{"daimd"}, []float64{0.1, 1, 10})
	if err != nil {
		t.Fatal(err)
	}
	low, right, high := r.Curves[0].Points[0], r.Curves[0].Points[1], r.Curves[0].Points[2]
	if low.Converged || !right.Converged || high.Convergence > right.Convergence/2 {
		t.Errorf("convergence: %+v", r.Curves[0])
	}
	if low.Share > 0.35 || right.Share < 0.4 || right.Share > 0.6 || high.Share < 0.65 {
		t.Errorf("fairness: %+v", r.Curves[0])
	}
}
