"""Alternating renewal processes whose sums of durations have closed forms, in 60 digits."""

import mpmath
import numpy as np


def gamma_sum(shape, x):
    """The distribution function at x of a gamma time of scale 1. The shape 0 takes no time."""
    if x <= 0 or not shape:
        return mpmath.mpf(x >= 0 and not shape)
    return mpmath.gammainc(shape, 0, x, regularized=True)


def levy_sum(root, x):
    """The same for a Lévy time of scale root². Such roots add, as gamma shapes do."""
    if x <= 0 or not root:
        return mpmath.mpf(x >= 0 and not root)
    return mpmath.erfc(root / mpmath.sqrt(2 * x))


def failed_and_repaired(law, life, repair, t):
    """The mean numbers of failures and of repairs by t. A duration is (shift, shape)."""
    failed = repaired = mpmath.mpf(0)
    for n in range(1, 10**5):
        chances = [
            law(
                n * mpmath.mpf(life[1]) + m * mpmath.mpf(repair[1]),
                t - n * mpmath.mpf(life[0]) - m * mpmath.mpf(repair[0]),
            )
            for m in (n - 1, n)
        ]
        failed, repaired = failed + chances[0], repaired + chances[1]
        if chances[0] <= 1e-25 * (failed - repaired) or not chances[0]:
            return failed, repaired
    raise AssertionError("the series did not end")


@mpmath.workdps(60)
def unit(law, life, repair, times):
    """The unavailability, and the mean number of failures, at each time."""
    counts = [failed_and_repaired(law, life, repair, mpmath.mpf(float(t))) for t in times]
    return np.array([(float(a - b), float(a)) for a, b in counts]).T
