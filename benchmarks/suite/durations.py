"""Plants whose lives and repairs are not exponential, solved exactly."""

import numpy as np
from scipy import stats

import repairable as rp

TIMES = np.linspace(0, 5000, 200)
SCALES = np.linspace(500, 2000, 1000)
LIFE, REPAIR = stats.weibull_min(2.5, scale=1000), stats.lognorm(1, scale=20)
LIVES = stats.weibull_min(2.5, scale=SCALES)
DISK_FAILURE_RATE, REBUILD_TIMES = 0.00405, np.geomspace(1e-3, 0.1, 10_000)


def two_out_of_three(life=LIFE):
    units = rp.Component("units", count=3, needed=2, lifetime=life, repair_time=REPAIR)
    return rp.System(units).transient(TIMES).availability


def disks():
    array = rp.Component(
        "disks", count=20, needed=17, failure_rate=DISK_FAILURE_RATE, repair_time=REBUILD_TIMES
    )
    return rp.System(array, crews=1).mttf()


def distinct_units(count=200):
    lives = (stats.weibull_min(1.5 + i / count, scale=1000 + 5 * i) for i in range(count))
    return [rp.Component(f"u{i}", lifetime=x, repair_time=REPAIR) for i, x in enumerate(lives)]


class Durations:
    def setup(self):
        self.plant = rp.System(rp.k_out_of(18, *distinct_units(20)))
        self.spares = rp.System(rp.Component("u", count=5, standby=0, lifetime=LIFE, repair_rate=0))
        self.one_crew = rp.System(
            rp.Component("u", count=3, failure_rate=1e-3, repair_time=REPAIR), crews=1
        )

    def time_two_out_of_three(self):
        two_out_of_three()

    def time_disks(self):
        disks()

    def time_distinct_units(self):
        self.plant.transient(TIMES)

    def time_cold_spares(self):
        self.spares.mttf()

    def time_one_crew_over_time(self):
        self.one_crew.transient(TIMES)
