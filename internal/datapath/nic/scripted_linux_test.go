package nic

import (
	"errors"
	"testing"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"
)

// strictDriver, like ice and i40e, takes no new interval while adaptive.
type strictDriver struct{ ethtool.Coalesce }

func (*strictDriver) DriverName(string) (string, error) { return "ice", nil }

func (s *strictDriver) GetCoalesce(string) (ethtool.Coalesce, error) { return s.Coalesce, nil }

func (s *strictDriver) SetCoalesce(_ string, c ethtool.Coalesce) (ethtool.Coalesce, error) {
	if c.UseAdaptiveRxCoalesce != 0 && c.RxCoalesceUsecs != s.RxCoalesceUsecs {
		return c, unix.EINVAL
	}
	s.Coalesce = c
	return c, nil
}

func TestAdaptiveCoalescingIsRestored(t *testing.T) {
	before := ethtool.Coalesce{RxCoalesceUsecs: 50, TxCoalesceUsecs: 7, UseAdaptiveRxCoalesce: 1}
	driver := &strictDriver{before}
	undo, err := setCoalescing(driver, "", Coalescing{RxUsecs: 250})
	if err != nil {
		t.Fatal(err)
	}
	if driver.Coalesce != (ethtool.Coalesce{RxCoalesceUsecs: 250, TxCoalesceUsecs: 7}) {
		t.Errorf("set to %+v", driver.Coalesce)
	}
	if err := undo(""); err != nil {
		t.Fatal(err)
	}
	if driver.Coalesce != before {
		t.Errorf("restored to %+v", driver.Coalesce)
	}
}

// switchlessDriver refuses adaptive-rx.
type switchlessDriver struct {
	strictDriver
	name string
}

func (s *switchlessDriver) DriverName(string) (string, error) { return s.name, nil }

func (s *switchlessDriver) SetCoalesce(name string, c ethtool.Coalesce) (ethtool.Coalesce, error) {
	if c.UseAdaptiveRxCoalesce != 0 {
		return c, unix.EOPNOTSUPP
	}
	return s.strictDriver.SetCoalesce(name, c)
}

func TestAdaptiveModeWithoutASwitch(t *testing.T) {
	for name, factory := range map[string]uint32{"ixgbe": 1, "igb": 3, "igc": 3} {
		driver := &switchlessDriver{name: name}
		for _, step := range []struct{ set, want Coalescing }{
			{Coalescing{RxUsecs: 50}, Coalescing{RxUsecs: 50, Switchless: true}},
			{Coalescing{RxUsecs: 50, Adaptive: true}, Coalescing{RxUsecs: factory, Adaptive: true, Switchless: true}},
			{Coalescing{RxUsecs: 1}, Coalescing{RxUsecs: 1, Adaptive: true, Switchless: true}},
		} {
			_, setErr := setCoalescing(driver, "", step.set)
			if got, err := coalescing(driver, ""); got != step.want || errors.Join(setErr, err) != nil {
				t.Errorf("%s set to %#v is at %#v: %v, %v", name, step.set, got, setErr, err)
			}
		}
	}
}

func TestHardwareStampsOnScriptedDriver(t *testing.T) {
	before := unix.HwTstampConfig{Tx_type: unix.HWTSTAMP_TX_ON, Rx_filter: unix.HWTSTAMP_FILTER_PTP_V2_EVENT}
	for granted, wantErr := range map[int32]error{unix.HWTSTAMP_FILTER_ALL: nil, unix.HWTSTAMP_FILTER_SOME: ErrNoHardwareStamps} {
		state := before
		undo, err := stamper{
			get: func(string) (*unix.HwTstampConfig, error) { return new(state), nil },
			set: func(_ string, c *unix.HwTstampConfig) error {
				if c.Rx_filter == unix.HWTSTAMP_FILTER_ALL {
					c.Rx_filter = granted
				}
				state = *c
				return nil
			},
		}.enable("")
		if !errors.Is(err, wantErr) {
			t.Fatalf("filter %d: %v", granted, err)
		}
		if err == nil {
			if state.Rx_filter != unix.HWTSTAMP_FILTER_ALL || state.Tx_type != before.Tx_type {
				t.Errorf("set to %+v", state)
			}
			if err := undo(""); err != nil {
				t.Fatal(err)
			}
		}
		if state != before {
			t.Errorf("filter %d: left at %+v", granted, state)
		}
	}
}
