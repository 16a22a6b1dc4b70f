"""Survival functions as piecewise Chebyshev series, for many members of a law at once.

SciPy's survival functions are often 1 - cdf, which is noise in the tail, and its means can be
anything. So but for a few trusted laws, the tail is integrated from the density, what lies beyond
the table is a power law, and the mean is the area of the whole.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

import repairable_kernels as kernels
from repairable._core.blas import one_blas_thread
from repairable._core.grid import Array
from repairable._core.solution import ErrorKind, Solution
from repairable._core.tolerance import Tolerance
from repairable._durations.laws import Law
from repairable._durations.panels import Panels, areas, between, fit
from repairable._durations.peaks import peaks

# A tail is followed for this many doublings; what is left of the mean is then kept as one number.
_DOUBLINGS = 130
# Most tails have ended after this many, and SciPy need not be asked about the rest.
_FIRST_DOUBLINGS = 12
# Below this survival probability 1 - cdf has lost three digits, so the density takes over.
_TAIL_FROM = 1e-3
# Below this one, an untrusted survival function may be rounding noise.
_ABOVE_NOISE = 1e-11
# From a density's series to that of its integral up to the panel's right end.
FROM_RIGHT = -chebyshev.chebint(np.eye(16), lbnd=1)[:16]
FROM_RIGHT[0] -= FROM_RIGHT.sum(axis=0)


class _Extent(NamedTuple):
    """The first panels of each member's table, and what lies beyond them."""

    panels: Panels  # each twice as long as the last
    in_tail: Array  # whether each panel's values are to come from the density
    mass: Array  # each member's probability past its last panel
    area: Array  # the area under its survival function there


@np.errstate(all="ignore")
def tabulate(law: Law, members: Array) -> "kernels.piecewise.tables.Family":
    """Tabulate the survival functions of the given members of a law, in their order.

    A tail that is integrated from the density must agree with the survival function where they
    meet. If it does not, that member is tabulated again from its survival function alone.
    """
    longest = np.broadcast_to(law.longest(members), members.shape)
    if not law.has_survival:
        return _from_density(law, members, longest)
    typical = _typical(law, members, longest)
    by_density = (longest == np.inf) & (law.has_density and not law.is_trusted)
    while True:
        extent = _extent(law, members, typical, longest, by_density)
        tail, series, mass = _integrate_density(
            law, members, extent.panels.where(extent.in_tail), typical, extent.mass
        )
        owner, first = np.unique(tail.owner, return_index=True)
        expected = law.sf(tail.left[first], members[owner]) if len(owner) else 0
        agrees = abs(mass[owner] - expected) < 1e-12
        if agrees.all():
            break
        by_density[owner[~agrees]] = False
    body, body_series = _fit_survival(law, members, extent.panels.where(~extent.in_tail), typical)
    panels = Panels(*map(np.concatenate, zip(body, tail)))
    order = np.lexsort((panels.right, panels.owner))
    panels, series = panels.where(order), np.concatenate([body_series, series])[order]
    beyond = extent.area
    if law.is_trusted and beyond.any():
        tabulated = np.bincount(panels.owner, areas(panels.width, series), len(members))
        beyond = np.where(beyond > 0, law.mean(members) - tabulated, 0.0)
    return _pack(panels, series, longest, beyond)


def _pack(
    panels: Panels, series: Array, longest: Array, beyond: Array
) -> "kernels.piecewise.tables.Family":
    """Pack sorted panels and their series into the record that the kernels read."""
    start = np.searchsorted(panels.owner, np.arange(len(longest) + 1))
    return kernels.piecewise.tables.Family(
        start, panels.right, series, (longest < np.inf).astype(float), beyond
    )


def _typical(law: Law, members: Array, longest: Array) -> Array:
    """Choose the width of each member's first panel, which is usually its typical time."""
    typical = np.broadcast_to(law.typical(members), members.shape)
    # The median of a very skewed law can lie far below all that makes up its mean.
    if (skewed := law.sf(typical * 2.0**20, members) > 1e-3).any():
        if law.is_trusted:
            mean = law.mean(members)
        else:
            x = np.minimum(typical[:, None] * 4.0 ** np.arange(500), 1e300)
            remains = np.fmin.accumulate(law.sf(x, members[:, None]), axis=1)
            shares = np.where(remains > _ABOVE_NOISE, x * remains, 0.0)
            has_peaked = shares.argmax(axis=1) + 1 < np.count_nonzero(shares, axis=1)
            mean = np.where(has_peaked, shares.max(axis=1), np.inf)
        typical = np.maximum(typical, np.where(skewed & (mean < np.inf), 1e-6 * mean, 0.0))
    return np.where(longest < 64 * typical, longest, typical)


def _extent(law: Law, members: Array, typical: Array, longest: Array, by_density: Array) -> _Extent:
    """Lay out panels of doubling length until each tail is negligible, and extrapolate the rest.

    `by_density` marks the members whose tails are judged by their density. A tail that goes on past
    the panels is taken for a power law.
    """
    rows = np.arange(len(members))
    # A density alone cannot show that no mass lies further out.
    for doublings in (_FIRST_DOUBLINGS, _DOUBLINGS) if law.has_survival else (_DOUBLINGS,):
        reach = 2.0 ** np.arange(doublings)
        right = np.minimum(typical[:, None] * reach, longest[:, None])
        remains = size = np.zeros(right.shape)
        unspent = np.zeros(len(rows), bool)
        if law.has_survival:
            remains = np.minimum.accumulate(np.nan_to_num(law.sf(right, members[:, None])), axis=1)
            unspent = remains[:, -1] > 0
            is_noise = (remains < _ABOVE_NOISE) & (
                by_density[:, None] | (remains * 2.0**53 % 1 == 0)
            )
            remains = size = np.where(is_noise & (not law.is_trusted), 0.0, remains)
        if by_density.any():  # x times the density is about as large as the survival function
            density = np.nan_to_num(right * law.pdf(right, members[:, None]), posinf=0.0)
            size = np.where(by_density[:, None], density, remains)
        matters = (np.maximum(size, remains) * reach**2 > 1e-16) & (right < longest[:, None])
        # However little mass is left, it may be a rare mode that is long enough to move the mean.
        may_hide_mode = (unspent | (size[:, -1] > 0)) & (right[:, -1] < longest)
        if not matters[:, -1].any() and (law.has_one_mode or not may_hide_mode.any()):
            break
    last = np.where(matters.any(axis=1), doublings - 1 - matters[:, ::-1].argmax(axis=1), -1)
    earlier, before, at_last, following = (
        size[rows, np.clip(last + i, 0, doublings - 1)] for i in (-2, -1, 0, 1)
    )
    power = np.log2(before / at_last)
    # A power law that outlasts the table, or that ends where its formula overflows or is noise.
    steady = (
        (last >= 2) & (following == 0) & (abs(np.log2(earlier / before) - power) < 0.02 * power)
    )
    goes_on = (longest == np.inf) & (steady | (last == doublings - 1))
    mass = np.where(goes_on, at_last / np.where(by_density, power, 1.0), 0.0)
    doubt = np.where(by_density | (at_last * 2.0**53 % 1 > 0), 1e-9, 1e-15 / at_last)
    area = np.where(
        goes_on, np.where(power > 1 + doubt, mass * right[rows, last] / (power - 1), np.inf), 0.0
    )
    used = (np.arange(doublings) <= (last + ~goes_on)[:, None]) & (typical > 0)[:, None]
    left = np.c_[np.zeros(len(rows)), right[:, :-1]]
    at_left = np.c_[np.ones(len(rows)), remains[:, :-1]]
    in_tail = by_density[:, None] & (at_left < _TAIL_FROM)
    return _Extent(Panels(used.nonzero()[0], left[used], right[used]), in_tail[used], mass, area)


def _fit_survival(law: Law, members: Array, first: Panels, typical: Array) -> tuple[Panels, Array]:
    """Interpolate the survival function itself, starting from the `first` panels."""

    def accurate(panels: Panels, values: Array, tail: Array) -> Array:
        unit = typical[panels.owner]
        unseen = tail * panels.width * (1 + panels.right / unit) <= 3e-14 * unit
        # Too small to show in the first two moments will do towards 0, but not at a kink.
        unseen &= (panels.width > 0.2 * panels.right) | (tail <= 1e-13)
        at_rounding = (tail < 4e-16) & (panels.width < 0.1 * panels.right)
        return (tail <= 1e-13 * values[:, 0]) | unseen | at_rounding

    return fit(lambda x, owner: law.sf(x, members[owner]), first, accurate)


@one_blas_thread()
def _integrate_density(
    law: Law, members: Array, first: Panels, typical: Array, beyond: Array
) -> tuple[Panels, Array, Array]:
    """Interpolate the density and integrate it from the right, starting from the mass `beyond`.

    Return the panels, the series of the survival function, and each member's total mass.
    """

    def accurate(panels: Panels, values: Array, tail: Array) -> Array:
        unseen = tail * panels.width * (1 + panels.right / typical[panels.owner]) ** 2 <= 1e-16
        return (tail <= 1e-13 * values.mean(axis=1)) | unseen

    def density(x: Array, owner: Array) -> Array:
        return np.nan_to_num(law.pdf(x, members[owner]), posinf=0.0)

    panels, series = fit(density, first, accurate, inset=4e-14)
    masses = areas(panels.width, series)
    # Each member's are summed from the far end, so that small values keep their digits.
    ends = np.searchsorted(panels.owner, np.arange(len(members)), "right")
    from_end = ends[panels.owner] - np.arange(len(masses))
    table = np.zeros((len(members), from_end.max(initial=0) + 1))
    table[:, 0], table[panels.owner, from_end] = beyond, masses
    table = table.cumsum(axis=1)
    survival = series @ FROM_RIGHT.T * (panels.width / 2)[:, None]
    survival[:, 0] += table[panels.owner, from_end - 1]
    return panels, survival, table[:, -1]


def _from_density(law: Law, members: Array, longest: Array) -> "kernels.piecewise.tables.Family":
    """Tabulate a law that has only a density, and check that this integrates to 1."""

    def peaks_of(member: Array, end: float) -> tuple[float, Array]:
        return peaks(lambda x: law.pdf(x, member), lambda x: law.log_pdf(x, member), end)

    found = list(map(peaks_of, members[:, None], longest))
    typical = np.array([highest for highest, _ in found])
    extent = _extent(law, members, typical, longest, np.ones(len(members), bool))
    owners = np.concatenate([np.full(len(edges), i) for i, (_, edges) in enumerate(found)])
    first = extent.panels
    edges = np.concatenate([first.left, first.right, *(edges for _, edges in found)])
    panels, series, mass = _integrate_density(
        law, members, between(np.r_[first.owner, first.owner, owners], edges), typical, extent.mass
    )
    if not np.all(abs(mass - 1) < 1e-7):
        raise ValueError(
            f"a distribution's density integrates to {mass[np.argmax(abs(mass - 1))]:.9g}, not "
            "1: it is not normalised, or has a peak too sharp to find. Give it a formula for "
            "its cdf"
        )
    cause = (
        "a distribution's density does not integrate to 1, and may have a peak too sharp to find"
    )
    with Tolerance(1e-9, "give it a formula for its cdf") as tolerance:
        tolerance.hold_relative(Solution(mass, abs(mass - 1), kind=ErrorKind.ESTIMATE, cause=cause))
    return _pack(panels, series / mass[panels.owner, None], longest, extent.area / mass)
