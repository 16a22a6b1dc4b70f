"""Sweep a million designs of a pumping station that needs 6 pumps, and list the best."""

import time

import numpy as np

import repairable as rp

n, threshold, repair_rate, vacation_rate = axes = np.ix_(
    np.arange(10, 20), np.arange(1, 5), np.linspace(2, 12, 250), np.linspace(0.5, 10, 100)
)


def sweep():
    return rp.VacationSystem(
        n=n,
        k=6,
        threshold=threshold,
        failure_rate=0.15,
        repair_rate=repair_rate,
        vacation_rate=vacation_rate,
        facility_failure_rate=0.2,
        facility_repair_rate=3.0,
    ).steady_state()


for label in ("First run, which compiles or loads the kernel", "Second run"):
    started = time.perf_counter()
    result = sweep()
    seconds = time.perf_counter() - started
    print(f"{label}: {result.availability.size:,} designs in {1e3 * seconds:.0f} ms")

cost = 40 * n + 25 * repair_rate + 5 * vacation_rate + 60 / threshold + 1e6 * result.unavailability
print("\npumps  threshold  repair rate  vacation rate  unavailability     cost")
for best in np.argsort(cost, axis=None)[:5]:
    at = np.unravel_index(best, cost.shape)
    design = [axis.ravel()[i] for axis, i in zip(axes, at)]
    row = "{:5d}  {:9d}  {:11.2f}  {:13.2f}  {:14.2e}  {:7.2f}"
    print(row.format(*design, result.unavailability[at], cost[at]))
