"""The two k-out-of-n systems. A row of `points` is the parameters, the horizon, first and count."""

import numpy as np

from repairable_kernels.jit import Floats, Floats2, Out, Out2, OutFlags, Words, helper, kernel
from repairable_kernels.simulation.draws import race, start_run

_AWAY, _BUSY, _REPLACING = range(3)


@helper
def _vacation_run(point: Floats, state: Words, stop: OutFlags, totals: Out) -> None:
    """Adds the nine time integrals, the time spent waiting, and the repairs started."""
    n, k, threshold, lam, mu, theta, alpha, beta, left = point[:9]
    broken, repairman = 0, _AWAY
    while left > 0.0 and not stop[0]:
        up = n - broken >= k
        failing = (n - broken) * lam if up else 0.0
        if repairman == _AWAY:  # a vacation that ends below the threshold just starts another
            wait, event = race(state, failing, theta if broken >= threshold else 0.0, 0.0)
        elif repairman == _BUSY:
            wait, event = race(state, failing, mu, alpha)
        else:
            wait, event = race(state, failing, beta, 0.0)
        spent, left = min(wait, left), left - wait
        totals[0 if up else 1] += spent
        totals[3] += spent * (not up and repairman != _BUSY)
        totals[4 + repairman] += spent
        totals[7] += spent * broken
        totals[8] += spent * (n - broken)
        totals[9] += spent * (broken - (repairman != _AWAY))
        if left <= 0.0:
            break
        if event == 0:
            broken += 1
            totals[2] += n - broken < k
        elif event == 2:
            repairman = _REPLACING
        elif repairman == _BUSY:
            broken -= 1
            repairman = _BUSY if broken else _AWAY
            totals[10] += broken > 0
        else:
            totals[10] += repairman == _AWAY
            repairman = _BUSY


@kernel
def vacation(points: Floats2, seed: Words, stop: OutFlags, totals: Out2) -> None:
    state = np.empty(4, np.uint64)
    for i, point in enumerate(points):
        for run in range(int(point[-2]), int(point[-2] + point[-1])):
            start_run(seed, run, state)
            _vacation_run(point, state, stop, totals[i])


@helper
def _aging_run(point: Floats, state: Words, stop: OutFlags, totals: Out) -> None:
    n, k, lam, mu, first_alpha, first_beta, a, b, replace_after, left = point[:10]
    broken, works, cycle, alpha, beta = 0, True, 1, first_alpha, first_beta
    while left > 0.0 and not stop[0]:
        up = works and broken < k
        if works:
            failing = (n - broken) * lam if up else 0.0
            wait, event = race(state, failing, mu if broken else 0.0, alpha if broken else 0.0)
        else:
            wait, event = race(state, beta, 0.0, 0.0)
        spent, left = min(wait, left), left - wait
        totals[0 if up else 1] += spent
        totals[3] += spent * (broken == 0)
        totals[4] += spent * works
        if left <= 0.0:
            break
        if not works:
            works, cycle, alpha, beta = True, cycle + 1, alpha * a, beta * b
        elif event < 2:
            broken += 1 if event == 0 else -1
        else:
            totals[5] += 1.0
            works = cycle == replace_after
            if works:
                cycle, alpha, beta = 1, first_alpha, first_beta
        totals[2] += up and not (works and broken < k)


@kernel
def aging(points: Floats2, seed: Words, stop: OutFlags, totals: Out2) -> None:
    state = np.empty(4, np.uint64)
    for i, point in enumerate(points):
        for run in range(int(point[-2]), int(point[-2] + point[-1])):
            start_run(seed, run, state)
            _aging_run(point, state, stop, totals[i])
