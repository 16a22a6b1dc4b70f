"""Derivatives over time, by Richardson's extrapolation of differences.

The sensitivity equations subtract flows, and so may lose a rounding for each jump within the
horizon. The chain itself is solved without subtraction at any horizon, so far out its differences
do better. They are first taken on Talbot's contours, which are quick but have only an absolute
accuracy. The integrator then follows what those cannot: an oscillation, a steep front, or a result
that has decayed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from repairable._chain.graph import Graph
from repairable._chain.solvers.over_time import laplace_inversion
from repairable._chain.solvers.over_time.fields import Fields, TransientProblem
from repairable._chain.solvers.sensitivity.problem import (
    Estimate,
    Problem,
    from_nearer_end,
    relative_changes,
    units,
)
from repairable._core.grid import Array


class _Differences(NamedTuple):
    """How to take the differences of one method's values."""

    method: str
    steps: Array  # decreasing; each changes no rate by more than this share
    least_noise: float  # the share of a value by which solves at nearby rates differ at random


# Short steps serve a result that is a high power of a rate, and long ones lose less to rounding.
# The integrator is noisier, so it needs more of the long ones.
_ON_CONTOURS = _Differences("talbot", 4.0 ** -np.arange(2, 8), 2e-14)
_BY_INTEGRATOR = _Differences("ode", 2.0 ** -np.array([4, 5, 6, 7, 8, 10, 12, 14]), 2e-13)
# At this order, the shortest steps are left with noise alone. Two samples of it need a margin.
_NOISY_ORDER, _NOISE_MARGIN = 3, 3
# The contour's own error changes smoothly with the rates, but up to this many times as fast.
_CONTOUR_ERROR_GROWTH = 100
# An oscillation may pass through 0 at one time, so it is sought at these shares of each.
_PROBES = np.array([1.0, 0.99, 0.96])
# The integrator is held to the first error, and improves on the contours only past the second.
_INTEGRATOR_TOL, _INTEGRATE_FROM_ERROR = 1e-12, 2e-10
# It pursues the digits of a small value only once it has met its `tol`, so for those that is loose.
_TOL_FOR_SMALL = 1e-7
# A result below this share of the reward's range has vanished. Its derivative is taken to be at
# most so many times as large, which is still far below what keeps its relative accuracy.
_VANISHED, _STEEPEST = 1e-26, 1e3
# Where the integrator checks the contours, they are taken to err by this many times the gap.
_GAP_MARGIN = 10
# The contours are held to this share of `tol`, since differences add errors of their own.
_SHARE_OF_TOL = 0.25


def solve(graph: Graph, problem: Problem, tol: float) -> Estimate:
    """Differentiate on the contours, and by the integrator wherever those fall short."""
    transient = _transient(graph, problem, _SHARE_OF_TOL * tol)
    means, unseen, unchecked = _means_and_errors_of_contours(graph, transient)
    values, scatter = _differentiate(graph, problem, transient, _ON_CONTOURS)
    # One field's own error can be small by accident.
    worst = unseen.max(axis=2, keepdims=True)
    found = _estimate(problem, means, values, scatter + worst + unchecked, scatter + unseen)
    allowed = max(transient.tol, _INTEGRATE_FROM_ERROR) * units(problem)
    is_rough = ~(worst[..., 0] * relative_changes(problem)[..., None] <= allowed)
    found = _corrected(problem, found, is_rough, partial(_by_integrator, graph, _INTEGRATOR_TOL))
    return restore_small_values(graph, problem, found, found.has_lost_digits(problem))


def restore_small_values(graph: Graph, problem: Problem, found: Estimate, lost: Array) -> Estimate:
    """Find the `lost` derivatives again, from values that keep their relative accuracy."""
    screened = _corrected(problem, found, lost, partial(_where_vanished, graph))
    left = lost & ~(screened.doubt < found.doubt)
    return _corrected(problem, screened, left, partial(_by_integrator, graph, _TOL_FOR_SMALL))


def _corrected(
    problem: Problem, found: Estimate, wanted: Array, method: Callable[[Problem], Estimate]
) -> Estimate:
    """Apply another method to the directions, points and times that have a `wanted` derivative."""
    if not wanted.any():
        return found
    directions, points, times = map(np.unique, wanted.nonzero())
    other = method(problem._replace(directions=problem.directions[directions]).at(times, points))
    where, found = np.ix_(directions, points, times), Estimate(*(x.copy() for x in found))
    for whole, part in zip(found, Estimate(*(x[where] for x in found)).corrected_by(other)):
        whole[where] = part
    return found


def _by_integrator(graph: Graph, tol: float, problem: Problem) -> Estimate:
    transient = _transient(graph, problem, tol)
    means = laplace_inversion.solve(graph, transient, "ode")
    values, scatter = _differentiate(graph, problem, transient, _BY_INTEGRATOR)
    return _estimate(problem, means.values, values, scatter + means.error, scatter + means.error)


def _where_vanished(graph: Graph, problem: Problem) -> Estimate:
    """Give 0 for the derivatives of results that have vanished, which spares their differences.

    All other derivatives get an infinite error.
    """
    means = laplace_inversion.solve(graph, _transient(graph, problem, _TOL_FOR_SMALL), "ode")
    changes = relative_changes(problem)
    size = from_nearer_end(means.values, means.values + means.error) * changes[..., None]
    # A rate at or near 0 can raise a result by any factor.
    opens = np.any(abs(problem.directions) > 2 * changes[:, None] * problem.rates, axis=1)
    has_vanished = (size < _VANISHED * units(problem)) & ~opens[..., None]
    error = np.where(has_vanished, _STEEPEST * size, np.inf)
    return Estimate(np.zeros(size.shape), error, error, size)


def _transient(graph: Graph, problem: Problem, tol: float) -> TransientProblem:
    """Ask for the reward's distance from each of its ends, however small that is."""
    rates, _, initial, rewards, times, integrate = problem
    distances = ((np.arange(graph.size), abs(rewards[..., end])) for end in range(2))
    fields = Fields.of(*distances, relative=[0, 1])
    return TransientProblem(rates.T, initial[None], fields, times, tol, integrate)


def _estimate(
    problem: Problem, means: Array, values: Array, error: Array, doubt: Array
) -> Estimate:
    """Turn the derivatives of the two distances, by relative changes, into those of the reward."""
    changes, signed = relative_changes(problem)[..., None], values * [1.0, -1.0]
    parts = (signed, error, np.where(np.isnan(doubt), np.inf, doubt), abs(means))
    return Estimate(*(from_nearer_end(means, x) * changes for x in parts))


def _means_and_errors_of_contours(
    graph: Graph, problem: TransientProblem
) -> tuple[Array, Array, Array]:
    """Check the contours against a solve that looks for oscillations.

    It returns the fields, the error in their derivatives that differences on the contours cannot
    show, and the error that the check itself leaves open.
    """
    times, where = np.unique(np.outer(_PROBES, problem.times).ravel(), return_inverse=True)
    probed, where = problem._replace(times=times), where.reshape(len(_PROBES), -1)
    checked = laplace_inversion.solve(graph, probed, "auto")
    plain = laplace_inversion.solve(graph, probed, "talbot", seeks_oscillations=False)
    gap = abs(plain.values - checked.values)
    missed = np.where(gap > 2 * plain.error + checked.error, gap, 0.0)
    # An oscillation's derivative is its size times its phase, which the shortest step limits.
    unseen = missed / _ON_CONTOURS.steps[-1] + _CONTOUR_ERROR_GROWTH * plain.error
    # The gap is 0 where the check used the same contours, and then says nothing.
    unchecked = np.fmin(checked.error, np.where(gap > 0, _GAP_MARGIN * gap, np.inf))
    unseen, unchecked = (x[:, where].max(axis=1) for x in (unseen, unchecked))
    return checked.values[:, where[0]], unseen, unchecked


def _differentiate(
    graph: Graph, problem: Problem, transient: TransientProblem, differences: _Differences
) -> tuple[Array, Array]:
    """Return the derivatives by relative changes, and the errors that their differences show."""
    rates, (method, steps, least_noise) = transient.rates, differences

    def at(moved: Array) -> Array:
        nearby = transient._replace(rates=moved)
        return laplace_inversion.solve(graph, nearby, method, seeks_oscillations=False).values

    def along(direction: Array) -> Array:
        return np.array([at(rates + step * direction) for step in steps])

    found, h = [], steps[:, None, None, None]
    for direction in (problem.directions / relative_changes(problem)[:, None]).swapaxes(1, 2):
        if method == "ode" and np.any(rates < steps[0] * abs(direction)):
            # The integrator cannot take a negative rate, so both sides only raise rates.
            up, down = along(np.maximum(direction, 0.0)), along(np.maximum(-direction, 0.0))
            quotients, power = (up - down) / h, 1
        else:
            up, down = along(direction), along(-direction)
            quotients, power = (up - down) / (2 * h), 2
        noise = least_noise * np.maximum(abs(up), abs(down))
        found.append(_extrapolated(quotients, h, power, noise))
    values, errors = np.array(found).swapaxes(0, 1)
    return values, errors


def _extrapolated(quotients: Array, h: Array, power: int, noise: Array) -> tuple[Array, Array]:
    """Pick from Neville's table the entry with the least error, and return both.

    The quotients err by a series in h ** `power`. An entry errs by its distance from the one that
    it corrects, and by `noise` over its shortest step. A first pick shows how noisy the short steps
    really are, and the second allows for that.
    """
    columns, corrections, orders = [quotients], [], range(1, len(h))
    for order in orders:
        gain = (h[:-order] / h[order:]) ** power
        corrections.append(np.diff(columns[-1], axis=0) / (gain - 1))
        columns.append(columns[-1][1:] + corrections[-1])
    entries, distances = np.concatenate(columns[1:]), abs(np.concatenate(corrections))
    shortest = np.concatenate([np.arange(order, len(h)) for order in orders])

    def pick(noise: Array) -> tuple[Array, Array]:
        errors = distances + (noise / h)[shortest]
        errors[np.isnan(errors)] = np.inf
        best = np.take_along_axis(entries, errors.argmin(axis=0)[None], axis=0)[0]
        return best, errors.min(axis=0)

    first, _ = pick(noise)
    measured = (abs(columns[_NOISY_ORDER][-2:] - first) * h[-2:]).max(axis=0)
    return pick(np.maximum(noise, _NOISE_MARGIN * measured))
