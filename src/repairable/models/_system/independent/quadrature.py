"""Integrates a plant's curves by Gauss's rule, halving the panels whose error is too large."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial import legendre

from repairable._chain.periodic.schedule import Schedule
from repairable._core.grid import Array
from repairable._core.solution import ErrorKind, Solution, concatenate
from repairable.models._system.chains.phase_type import fastest_phase
from repairable.models._system.plant import Plant

_ORDER = 12  # the nodes in each panel
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
# These take values at the nodes to the Legendre coefficients of the polynomial through them.
_TERMS = legendre.legvander(_NODES, _ORDER - 1) * _WEIGHTS[:, None] * (np.arange(_ORDER) + 0.5)
_LAST_TERMS = _TERMS[:, -2:]
# The rule is exact to about twice the degree of the last terms, so its relative error is about the
# square of their share of the integral. That is too hopeful for a small wiggle on a large constant,
# so the error is taken to be at least this share of the terms.
_LEAST_SHARE = 1e-4
_ROUGH_SHARE = 0.1  # at a kink the rule is little better than its last terms
# A jump between an edge and the nearest node leaves the last terms below the first share of the
# integral. Probes by the edges show it, in a panel that is wider than the second share of its time.
_LOOKS_SMOOTH, _PROBED_WIDTH = 1e-3, 1e-6
_PROBES = np.array([-1.0, 1.0]) * (1 - 4e-6)
_AT_PROBES = _TERMS @ legendre.legvander(_PROBES, _ORDER - 1).T
# Panels are halved until the relative error is below the goal: so many times at most, and until
# there are so many times their first number, and some more.
_MOST_HALVINGS, _MOST_GROWTH, _SPARE_PANELS = 50, 16, 2000
_GOAL = 5e-10
# Errors below this share of the first field's integral do not count.
_NEGLIGIBLE = 1e-22
# The nodes of a panel that is narrower than this share of its time would hardly differ.
_NARROWEST = 1e-13


def _on_panels(
    curves: Callable[[Array], Solution], is_smooth: bool, left: Array, right: Array
) -> tuple[Solution, Array]:
    """Integrate over each panel, and estimate the rule's own error there."""
    half, nodes = (right - left)[:, None] / 2, _NODES if is_smooth else np.r_[_NODES, _PROBES]
    times, places = np.unique(left[:, None] + half * (1 + nodes), return_inverse=True)
    found = curves(times)
    # Rounding can put a node on the very time at which a density is unbounded.
    found = found.with_values(np.where(found.values == np.inf, 0.0, found.values))
    terms = found[..., places.reshape(len(half), -1)] * half
    panels = terms.mapped(lambda x: np.einsum("...n,n", x[..., :_ORDER], _WEIGHTS))
    at_nodes, least_share = terms.values[..., :_ORDER], _LEAST_SHARE if is_smooth else _ROUGH_SHARE
    last = abs(np.einsum("...n,nk->...k", at_nodes, _LAST_TERMS)).sum(axis=-1)
    doubt = last * np.clip(last / np.maximum(panels.values, 1e-300), least_share, 1.0)
    if is_smooth:
        return panels, doubt
    misses = abs(terms.values[..., _ORDER:] - np.einsum("...n,nk->...k", at_nodes, _AT_PROBES))
    can_hide = (last <= _LOOKS_SMOOTH * panels.values) & (right - left > _PROBED_WIDTH * right)
    return panels, doubt + np.where(can_hide, (1 + _NODES[0]) * misses.sum(axis=-1), 0.0)


def integrals(
    curves: Callable[[Array], Solution], edges: Array, ends: Array, is_smooth: bool = True
) -> Solution:
    """Integrate `curves(times)`, which is (fields, ..., times), from the first edge to the `ends`.

    The ends are among the edges, and the last is the last edge.
    """
    rule = partial(_on_panels, curves, is_smooth)
    left, right = edges[:-1], edges[1:]
    (panels, doubt), most = rule(left, right), _MOST_GROWTH * len(left) + _SPARE_PANELS

    def up_to_ends(x: Array) -> Array:
        totals = np.concatenate([np.zeros((*x.shape[:-1], 1)), x.cumsum(axis=-1)], axis=-1)
        return totals[..., np.searchsorted(right, ends, "right")]

    for _ in range(_MOST_HALVINGS):
        totals = up_to_ends(panels.values)
        allowed = _GOAL * totals + _NEGLIGIBLE * totals[0]
        # No finer rule gets below the curves' own errors.
        excess = np.maximum(doubt - panels.method_error, 0.0)
        is_short = up_to_ends(excess) > allowed
        strictest = np.minimum.accumulate(np.where(is_short, allowed, np.inf)[..., ::-1], axis=-1)
        share = strictest[..., ::-1][..., np.searchsorted(ends, right)] / len(right)
        halved = (excess > share).reshape(-1, len(right)).any(axis=0)
        halved &= right - left > _NARROWEST * right
        if not halved.any() or len(right) + halved.sum() > most:
            break
        middle = (left + right)[halved] / 2
        cuts = np.r_[left[halved], middle], np.r_[middle, right[halved]]
        halves, their_doubt = rule(*cuts)
        order = np.argsort(right := np.r_[right[~halved], cuts[1]])
        left, right = np.r_[left[~halved], cuts[0]][order], right[order]
        panels = concatenate([panels[..., ~halved], halves], axis=-1)[..., order]
        doubt = np.concatenate([doubt[..., ~halved], their_doubt], axis=-1)[..., order]
    return panels.widened(absolute=doubt, kind=ErrorKind.ESTIMATE).mapped(up_to_ends)


def fastest_rate(plant: Plant) -> float:
    """Bound how fast any component changes state, leaving instant repairs aside."""
    x = plant.numbers
    phases = fastest_phase(plant) if plant.durations else 0.0
    failures = (
        np.maximum(np.where(x.failure_rate < np.inf, x.failure_rate, 0.0), phases)
        + x.hidden_failure_rate
    )
    repairs = np.maximum(np.where(plant.instant[:, None], 0.0, x.repair_rate), phases)
    return float(((failures * np.maximum(x.standby, 1) + repairs) * x.count).max())


def panel_edges(plant: Plant, schedule: Schedule, start: float, end: float) -> Array:
    """Cut time into panels that double in length after each test, as the curves grow smoother."""
    inside = (time for time, _ in schedule.between(start, end) if time < end * (1 - 1e-12))
    tests = np.unique([start, *inside, end])
    longest = np.diff(tests).max()
    doublings = int(np.log2(min(fastest_rate(plant) * float(longest), 1e300) + 1)) + 1
    last, following = tests[:-1, None], tests[1:, None]
    edges = last + longest * 0.5 ** np.arange(doublings)
    # An edge that only rounding keeps from a test would make a panel with no room for nodes.
    is_between = (edges < following * (1 - 1e-9)) & (edges > last * (1 + 1e-9))
    return np.union1d(tests, edges[is_between])
