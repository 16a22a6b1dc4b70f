"""The three-unit system's renewal equations, for the times at which a kink spoils an inversion.

Below, * is convolution. As in `alternation`, D, J and M are the chances that, so far into a repair
of unit 1 or 2, the system is up, the other unit waits, and unit 3 is in repair.
"""

from collections.abc import Sequence

import numpy as np

from repairable._core.blas import one_blas_thread
from repairable._core.grid import Array
from repairable._core.solution import ErrorKind, Solution
from repairable._core.tolerance import SMALLEST_KEPT
from repairable._durations import renewal
from repairable._durations.renewal import Convolution, KinkTransfer, RenewalSolution
from repairable._durations.time_measures import (
    AT_ONCE,
    TimeMeasure,
    exponential_decay,
    kink_lags,
    negative_derivative,
    product,
    values,
    weighted,
)
from repairable_kernels.piecewise.tables import TERMS, Table
from repairable_kernels.piecewise.volterra import Accuracy

# A kink that is one order smoother shows about this much less, per rate times a panel's width.
_SMOOTHING = 1 / 20
# A solution runs a little past the last time, which may be that of a jump.
_MARGIN = 1.001


def _alternation_tables(alternation: tuple[Array, Array]) -> list[Table]:
    """Split an alternation into the tables of D, J and M."""
    edges, series = alternation
    if series.shape[1] == 0:  # a repair that takes no time
        edges, series = np.array([0.0, 1.0]), np.eye(3 * TERMS, 1).reshape(3, 1, TERMS)
    return [Table(edges, x) for x in series]


def _panel_width(rate: float, survivals: Sequence[Table], end: float) -> float:
    """Guess a typical panel's width, from the total failure `rate` and the mean durations."""
    longest = max(TimeMeasure(x).mass for x in survivals)
    return min(3 / rate if rate else end, longest or end, end)


def _table_error(survivals: Sequence[Table], times: Array) -> Array:
    """Estimate the tables' error at these very times, which is large only next to a pole."""
    found = np.zeros(len(times))
    for edges, series in survivals:
        tails = np.r_[abs(series[:, -2:]).sum(axis=1), 0.0]
        panel = np.searchsorted(edges, times) - 1
        found += tails[panel]
    return found


@one_blas_thread()
def curves(
    rates: Sequence[float],
    repairs: Sequence[Table],
    alternations: Sequence[tuple[Array, Array]],
    times: Array,
    tol: float,
    average: bool,
) -> Solution:
    """Solve for the measures, or their `average` since 0, as (measures, times).

    The unknowns are the availability A, and the rates b1 and b2 at which repairs of units 1 and 2
    start:

        A = 1 - λ3 Ḡ3 * A - Ḡ1 J1 * b1 - Ḡ2 J2 * b2,      P000 = A - Ḡ1 D1 * b1 - Ḡ2 D2 * b2,
        b1 = λ1 P000 + J2 dG2 * b2,                        b2 = λ2 P000 + J1 dG1 * b1.

    The first says that the chances sum to 1, so they cannot drift however long the run.
    """
    (lam1, lam2, lam3), total, end = rates, sum(rates), _MARGIN * times.max()
    if not 1e-120 < total < 1e120:  # a product of two rates must be a double
        return Solution(np.zeros((12, len(times))), absolute=np.inf, kind=ErrorKind.ESTIMATE)
    available, one, width = 2, 3, _panel_width(total, repairs, end)
    ends, step = [negative_derivative(x, 1.0) for x in repairs], _SMOOTHING * width
    links = [
        Convolution(AT_ONCE, one),
        Convolution(AT_ONCE, available),
        Convolution(TimeMeasure(repairs[2]), available),
    ]
    shown = [Convolution(ends[2], available)]
    # In the moves, kinks of P000 stand in the place of A's.
    thirds = [(lag, share * lam3 * step) for lag, share in kink_lags(ends[2], step)]
    moves = [KinkTransfer(available, available, *x) for x in thirds]
    for unit in range(2):
        if rates[unit] == 0:  # so that what cannot happen has the chance 0, not a rounding error
            links += [Convolution(TimeMeasure(), unit)] * 3
            shown += [Convolution(TimeMeasure(), unit)] * 3
            continue
        up, waits, halts = _alternation_tables(alternations[unit])
        follows, halted = weighted(ends[unit], waits), product(repairs[unit], halts)
        during = [TimeMeasure(product(repairs[unit], x)) for x in (up, waits)]
        links += [Convolution(x, unit) for x in (*during, follows)]
        shown += [
            Convolution(x, unit)
            for x in (TimeMeasure(halted), ends[unit], negative_derivative(halted, 0.0))
        ]
        moves.append(KinkTransfer(available, unit, 0.0, rates[unit] / total))
        moves += [KinkTransfer(unit, 1 - unit, *x) for x in kink_lags(follows, step)]
        for lag, share in kink_lags(ends[unit], step):
            (waiting,) = values(waits, np.array([lag]))
            moves.append(KinkTransfer(unit, available, lag, share * (1 - waiting) * total * step))
            moves += [
                KinkTransfer(unit, available, lag + x, y * share * total * step) for x, y in thirds
            ]
        moves += [KinkTransfer(unit, available, x, y * total * step) for x, y in thirds]

    # Each quantity is a row of weights on the links.
    whole, a, third, up1, waiting2, follows2, up2, waiting1, follows1, *others = np.eye(16)
    ends3, halted1, ends1, freed1, halted2, ends2, freed2 = others
    well, down = a - up1 - up2, lam3 * third + waiting1 + waiting2
    equations = np.array([lam1 * well + follows1, lam2 * well + follows2, whole - down])
    failures = lam3 * a + lam2 * up1 + lam1 * up2
    # Every repair that ends is a renewal, unless another is waiting or under way.
    renewals = ends1 + ends2 - follows1 - follows2 + lam3 * (ends3 - up1 - up2) - freed1 - freed2
    only_third = lam3 * third - halted1 - halted2
    states = (well, only_third, up2, up1, halted2, halted1, waiting2, waiting1)

    accuracy = Accuracy(
        renewal.panel_tolerance(tol),
        np.array([1 / total, 1 / total, 1.0]),
        np.array([TimeMeasure(repairs[0]).mass, TimeMeasure(repairs[1]).mass, 0.0]),
        1.0,
    )
    kinks = renewal.kinks(moves, [0.0, 0.0, 1.0], end, accuracy.tol)
    trajectory = RenewalSolution(
        renewal.packed(links), equations[:, : len(links)], kinks, width, end, accuracy
    )
    found, errors, inherited = trajectory.at(
        links + shown, np.array([whole - down, down, failures, renewals, *states]), times, average
    )
    units = np.outer([1, 1, total, total, *[1] * 8], np.ones(len(times)))
    # The chance of being down is a sum of positive terms, so a small one has a small error.
    units[1] = np.clip(1e3 * found[1], 1e-300, 1)
    errors += units * (inherited + sum(x.rounding_error for x in ends))
    if not average:
        errors[3] += total * _table_error(repairs, times)
    return Solution(found, absolute=errors, kind=ErrorKind.ESTIMATE)


@one_blas_thread()
def unreliability(
    rates: Sequence[float],
    survivals: Sequence[Table],
    alternation: tuple[Array, Array] | None,
    times: Array,
    tol: float,
) -> Solution:
    """Solve for the chance of a failure from new, as (1, times).

    The other unknowns are that chance from the start of each unit's repair. Each is the chance of
    failing in the current stage, plus the convolution of the stage's end with the next unknown.

    `survivals` are those of the two repairs and, with its `alternation`, of unit 1's general life.
    """
    (lam1, lam2, lam3), total, end = rates, sum(rates), _MARGIN * times.max()
    if alternation is None:
        well = TimeMeasure(exponential_decay(total, 2 * end))
        stages = [[(well, lam3, None), (well, lam1, 1), (well, lam2, 2)]]
        rivals, cycle = [lam2 + lam3, lam1 + lam3], well.mass
    else:
        up, _, down = _alternation_tables(alternation)
        life = survivals[2]
        third = exponential_decay(lam3, 200 * end)
        ends, living = negative_derivative(life, 1.0), TimeMeasure(product(life, third))
        ends_while_down, ends_while_up = weighted(ends, down, third), weighted(ends, up, third)
        stages = [[(living, lam3, None), (ends_while_down, 1.0, None), (ends_while_up, 1.0, 1)]]
        rivals, cycle = [lam2 + lam3], living.mass
    for repair, rival in zip(survivals, rivals):
        spared = exponential_decay(rival, 200 * end)
        lasting = TimeMeasure(product(repair, spared))
        ending = weighted(negative_derivative(repair, 1.0), spared)
        stages.append([(lasting, rival, None), (ending, 1.0, 0)])

    one, width = len(stages), _panel_width(total, survivals, end)
    steps = [
        (row, Convolution(measure, one if source is None else source), weight)
        for row, stage in enumerate(stages)
        for measure, weight, source in stage
    ]
    links = [link for _, link, _ in steps]
    mix = np.array([[weight * (row == i) for row, _, weight in steps] for i in range(one)])
    moves = [
        KinkTransfer(link.source, row, lag, share * weight)
        for row, link, weight in steps
        for lag, share in kink_lags(link.measure, _SMOOTHING * width)
    ]
    accuracy = Accuracy(renewal.panel_tolerance(tol), np.ones(one), np.zeros(one), SMALLEST_KEPT)
    # The kinks are as small as the chance of failing in a cycle, which must keep its digits.
    masses = mix * [link.measure.mass for link in links]
    risk = min(max(masses[:, [link.source == one for link in links]].max(), 1e-20), 1e-3)
    kinks = renewal.kinks(moves, [*[0.0] * one, 1e-3 / risk], end, accuracy.tol)
    trajectory = RenewalSolution(renewal.packed(links), mix, kinks, width, end, accuracy)
    found, error, inherited = trajectory.at(links, mix[:1], times)
    # What rounding adds to a step's chances, or takes from them, mounts up with every cycle.
    leak = abs(masses.sum(axis=1) - 1)[int(alternation is None) :].sum() + 4e-15
    leak += (mix @ [link.measure.rounding_error for link in links]).sum()
    error += abs(found) * leak * (1 + times / max(cycle, 1e-300))
    error += inherited + _table_error(survivals[2:], times)
    return Solution(found, absolute=error, kind=ErrorKind.ESTIMATE)
