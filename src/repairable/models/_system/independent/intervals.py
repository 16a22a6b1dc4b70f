"""How the phases of different test intervals depend on each other in the long run.

Intervals in a rational ratio form a family, and are whole multiples n of one step. Let an
interval's *shared period* be the greatest common divisor of its n and the least common multiple of
the others'. By the Chinese remainder theorem, once the time modulo the shared periods is given, the
intervals' phases are independent, and each is uniform over the cells into which its shared period
cuts it. So only the shared periods must be followed together: 24 hours for intervals of 168, 744,
2208 and 8760, whose common period is 20,000 years. Families are independent of each other (Weyl).
"""

import math
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from repairable._chain.periodic.schedule import SAME_TIME
from repairable._core.grid import Array

# Two intervals in the ratio p / q depend on each other by about 1 / (p q). Past this product the
# ratio counts as irrational, as that of any two doubles soon would be anyway.
_LARGEST_PRODUCT = 10**10
# A smaller dependence is counted as error, since it is the slowest to follow.
_SLIGHT_TIE = 1e-10
# The shared periods may come round this many times in all before they repeat together.
_MOST_TURNS = 50_000


class Curve(NamedTuple):
    """A rough description of the periodic curve of the components that have one test interval."""

    interval: float
    peak: float  # a bound on the ratio of their highest unavailability to its mean
    fastest: float  # the highest rate, which is inf if a test makes the curve jump


class Family(NamedTuple):
    """Some intervals whose ratios are rational."""

    members: list[int]
    cells: list[int]  # how many times each interval holds its shared period
    turns: list[int]  # how many times each shared period goes into their common multiple


class Rule(NamedTuple):
    """A quadrature rule for an average."""

    nodes: Array
    weights: Array


def _ratio(a: float, b: float) -> Fraction | None:
    """Find the simple fraction that equals a / b but for rounding, if there is one."""
    ratio = max(a, b) / min(a, b)
    if ratio > _LARGEST_PRODUCT:
        return None
    near = Fraction(ratio).limit_denominator(int(math.sqrt(_LARGEST_PRODUCT / ratio)))
    if abs(near - ratio) > SAME_TIME * ratio:
        return None
    return near if a > b else 1 / near


def _product(ratio: Fraction) -> int:
    return ratio.numerator * ratio.denominator


def _commensurate(intervals: list[float]) -> list[dict[int, Fraction]]:
    """Group the intervals, as multiples of each group's first, by the simplest ratios first."""
    left, groups = list(range(len(intervals))), []
    while left:
        newest = left.pop(0)
        group, links = {newest: Fraction(1)}, list[tuple[int, int, Fraction]]()
        while True:
            ratios = ((i, _ratio(intervals[i], intervals[newest])) for i in left)
            links += [(_product(x), i, x * group[newest]) for i, x in ratios if x]
            if not (links := [link for link in links if link[1] not in group]):
                break
            _, newest, size = min(links)
            group[newest] = size
            left.remove(newest)
        groups.append(group)
    return groups


def _family(sizes: dict[int, Fraction]) -> Family:
    step = math.lcm(*(x.denominator for x in sizes.values()))
    whole = [int(x * step) for x in sizes.values()]
    shared = [math.gcd(n, math.lcm(*whole[:i], *whole[i + 1 :])) for i, n in enumerate(whole)]
    common = math.lcm(*shared)
    return Family([*sizes], [n // x for n, x in zip(whole, shared)], [common // x for x in shared])


def _harmonic(curve: Curve, period: float) -> float:
    """Bound a curve's harmonic of the given period, as a share of its mean.

    Harmonics fall as one over the frequency, and as its square once they are faster than any rate.
    """
    slope = curve.peak / curve.interval
    return slope * period * min(1.0, (curve.fastest + slope) * period / 2)


def _ties(family: Family, curves: list[Curve]) -> list[float]:
    """Bound the relative error of taking each member's phase for independent of the others'.

    Its curve meets theirs only in the harmonics of its shared period.
    """
    members, ties = [curves[i] for i in family.members], []
    for i, (own, cells) in enumerate(zip(members, family.cells)):
        harmonics = [_harmonic(x, own.interval / cells) for x in members]
        ties.append(harmonics.pop(i) * sum(harmonics) / 3)
    return ties


def _ties_in_pairs(sizes: dict[int, Fraction], curves: list[Curve]) -> list[float]:
    """Estimate the same from each pair's greatest common divisor, which suits large ties."""

    def tie(i: int, j: int) -> float:
        divisor = curves[i].interval / (sizes[i] / sizes[j]).numerator
        return _harmonic(curves[i], divisor) * _harmonic(curves[j], divisor) / 3

    return [sum(tie(i, j) for j in sizes if j != i) for i in sizes]


def _is_too_long(family: Family) -> bool:
    """Say whether the shared periods repeat too late. A multiple of another adds no test."""
    turns = set(family.turns)
    return sum(n for n in turns if all(m % n for m in turns - {n})) > _MOST_TURNS


def families(curves: list[Curve]) -> tuple[list[Family], float]:
    """Find the families of two or more intervals, and the relative error of ignoring other ties.

    A family loses the members that depend least on the rest, while that costs next to nothing, or
    while even its shared periods take too long to repeat.
    """
    found, error = [], 0.0
    for sizes in _commensurate([x.interval for x in curves]):
        while len(sizes) > 1:
            ties = _ties(family := _family(sizes), curves)
            # Once a larger tie has been cut, it would be a waste to follow a smaller one.
            if min(ties) > max(_SLIGHT_TIE, error):
                if not _is_too_long(family):
                    found.append(family)
                    break
                ties = _ties_in_pairs(sizes, curves)
            error += min(ties)
            del sizes[family.members[ties.index(min(ties))]]
    return found, error


_legendre = lru_cache(8)(legendre.leggauss)


def rule_on_panels(edges: Array, order: int) -> Rule:
    """Make Gauss's rule for the average from the first edge to the last."""
    nodes, weights = _legendre(order)
    half = np.diff(edges)[:, None] / 2
    times = edges[:-1, None] + half * (1 + nodes)
    return Rule(times.ravel(), (half * weights).ravel() / (edges[-1] - edges[0]))


@lru_cache(1024)
def _rule_for_sum(count: int, order: int) -> Rule:
    """Make Gauss's rule for a sum over 0, ..., `count` - 1, from Gram's polynomials."""
    if count <= order:
        return Rule(np.arange(float(count)), np.ones(count))
    k = np.arange(1.0, order)
    jacobi = np.diag(k / 2 * np.sqrt((float(count) ** 2 - k**2) / (4 * k**2 - 1)), -1)
    nodes, vectors = np.linalg.eigh(jacobi)
    return Rule(nodes + (count - 1) / 2, count * vectors[0] ** 2)


def rule_on_cells(cells: int, tests: Array, smooth_over: float, order: int) -> Rule:
    """Make a rule for the average over an interval's cells, whose nodes need not be whole.

    `tests` are the times of tests and `smooth_over` the shortest time in which a curve can change
    much, both in cells. A cell with a test stands alone, and the panels after it double in length.
    """
    tested = sorted({int(x) % cells for x in tests})
    edges = {0, cells}
    for cell, following in zip(tested, [*tested[1:], tested[0] + cells]):
        edges |= {cell, cell + 1}
        length = following - cell - 1
        while length > max(smooth_over, order):
            length //= 2
            edges.add((cell + 1 + length) % cells)
    cuts = sorted(edges)
    rules = [(first, _rule_for_sum(end - first, order)) for first, end in zip(cuts, cuts[1:])]
    nodes = np.concatenate([float(first) + rule.nodes for first, rule in rules])
    return Rule(nodes, np.concatenate([rule.weights for _, rule in rules]) / float(cells))
