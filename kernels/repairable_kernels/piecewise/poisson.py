"""The number of a Poisson process's events during a duration: a mixed Poisson distribution."""

import math

from repairable_kernels.piecewise.tables import GAUSS, GAUSS_WEIGHTS, TERMS, Table, on_panel
from repairable_kernels.runtime.jit import Out, helper, inline

# A term is dropped once it is below this share of its sum, or would underflow.
_NEGLIGIBLE, _UNDERFLOW = 1e-18, 1e-300
# Up to this mean, exp(-mean) is a normal double.
_PLAIN_UP_TO = 600.0


@inline
def _surely_above(most: int) -> float:
    """Give a mean from which the chance of at most `most` events underflows."""
    return most + 40.0 * math.sqrt(most) + 800.0


@helper
def add_poisson(mean: float, weight: float, chances: Out) -> float:
    """Add `weight` times a Poisson distribution to `chances`, whose last is that of all the rest.

    Returns that weight times the mean number of events past the last.
    """
    last = len(chances) - 1
    if not mean < _surely_above(last):
        chances[last] += weight
        return weight * (mean - last)
    start = 0 if mean < _PLAIN_UP_TO else min(int(mean), last - 1)
    exponent = start * math.log(mean) - math.lgamma(start + 1.0) if start else 0.0
    first = weight * math.exp(exponent - mean)
    term, held, short = first, 0.0, 0.0
    for k in range(start - 1, -1, -1):
        term *= (k + 1) / mean
        if term < _UNDERFLOW:
            break
        chances[k], held, short = chances[k] + term, held + term, short + (last - k) * term
    term = first
    for k in range(start, last):
        if k > mean and term <= _NEGLIGIBLE * chances[k]:
            return 0.0
        chances[k], held, short = chances[k] + term, held + term, short + (last - k) * term
        term *= mean / (k + 1)
    if mean > last:  # about half or more is left, so that subtracting loses nothing
        chances[last] += weight - held
        return weight * (mean - last) + short
    rest, excess, k = 0.0, 0.0, last
    while term > _NEGLIGIBLE * rest:
        rest, excess, k = rest + term, excess + (k - last) * term, k + 1
        term *= mean / k
    chances[last] += rest
    return excess


@helper
def add_mixed_poisson(
    density: Table, shift: float, scale: float, power: int, chances: Out
) -> float:
    """Do as `add_poisson`, for a mean of `shift` + `scale` times a variable with this `density`.

    Panels are cut until Gauss's rule follows both a Poisson peak and the mean to the given `power`.
    """
    edges, excess, far = density.edges, 0.0, _surely_above(len(chances) - 1)
    # The longest times come first, so that the others can stop at terms that add nothing.
    for panel in range(len(density.series) - 1, -1, -1):
        right = edges[panel + 1]
        while right > edges[panel]:
            mean = shift + scale * right
            step = min(
                6.0 + 3.0 * math.sqrt(mean),
                max(mean, 1e-2 * scale * edges[panel + 1]) * TERMS / power,
            )
            left = max(right - max(step, mean - far) / scale, edges[panel])
            left = left if left < right else edges[panel]
            half = 0.5 * (right - left)
            for node in range(TERMS - 1, -1, -1):
                x = left + half * (1.0 + GAUSS[node])
                weight = half * GAUSS_WEIGHTS[node] * on_panel(edges, density.series, panel, x)
                if weight > 0.0:
                    excess += add_poisson(shift + scale * x, weight, chances)
            right = left
    return excess
