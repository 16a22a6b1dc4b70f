"""Plants whose whole joint chain would be far too large for the question."""

import numpy as np

import repairable as rp
from repairable.models._system.chains import exponential

TWENTY_RATES = 1e-4 * (1 + np.arange(20) / 10)


def ten_out_of_twenty():
    units = (
        rp.Component(f"c{i}", failure_rate=rate, repair_rate=0)
        for i, rate in enumerate(TWENTY_RATES)
    )
    return rp.System(rp.k_out_of(10, *units))


def tested_unit(i, interval, **more):
    rates = {"hidden_failure_rate": 1e-5 * (1 + i / 5), "repair_rate": 1 / (8 + 2 * i)}
    return rp.Component(f"c{i}", test_interval=interval, **rates, **more)


def two_out_of_four(intervals=(8760, 744, 168, 2208)):
    units = (tested_unit(i, interval) for i, interval in enumerate(intervals))
    return rp.System(rp.k_out_of(2, *units)).steady_state().unavailability


def nine_tested_units(repair_order, failure_rate=0.0):
    exponential._kept.clear()  # or a second call would find the chain explored and analysed
    units = [tested_unit(i, 720 * (1 + i % 3), failure_rate=failure_rate) for i in range(6)]
    voted = tested_unit(6, 720, failure_rate=failure_rate, count=3, needed=2)
    plant = rp.System(rp.series(*units, voted), crews=1, repair_order=repair_order)
    return plant.steady_state().unavailability


class WithoutJointChain:
    timeout = 300

    def time_unreliability_of_20_unrepaired_units(self):
        ten_out_of_twenty().unreliability(3000)

    def time_mttf_of_20_unrepaired_units(self):
        ten_out_of_twenty().mttf()

    def time_four_intervals_that_share_only_a_day(self):
        two_out_of_four()

    def time_nine_tested_units_under_fifo(self):
        nine_tested_units("fifo")

    def time_nine_tested_units_with_seen_failures(self):
        nine_tested_units("fifo", 1e-5)
