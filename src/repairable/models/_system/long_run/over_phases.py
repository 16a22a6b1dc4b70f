"""The long run of independent components with any test intervals, as an average over their phases.

The outer average is over the time within the intervals' shared periods (see `intervals`). At each
such time the groups of components that have one interval are independent. The measures are linear
in each component's, so a group of one enters by its mean over its phases. A larger group must be
taken through the structure phase by phase. That is a product rule over the groups, which is kept
small in two ways: parts in series that share no group are averaged apart, and each group's rule is
shrunk to the nodes that the structure can tell apart.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.limits import TooLarge
from repairable._core.solution import ErrorKind, Solution, concatenate, gather, stack
from repairable._core.threads import checkpoint
from repairable.models._system.independent import fixed_repairs, intervals
from repairable.models._system.independent.components import combine
from repairable.models._system.independent.intervals import Rule, rule_on_cells, rule_on_panels
from repairable.models._system.independent.quadrature import fastest_rate, panel_edges
from repairable.models._system.independent.skeleton import skeleton
from repairable.models._system.long_run.settled_curves import Cells, SettledCurves, turning_points
from repairable.models._system.measures import DOWN, MEASURES, UP
from repairable.models._system.plant import Plant
from repairable.models._system.structure_function.gates import (
    StructureFunction,
    structure_function_of,
)

# Gauss's rules of these orders are tried in turn, until two agree to the goal.
_ORDERS, _GOAL = (8, 11, 16, 24, 36), 1e-8
# Two times are one phase if they agree to this share of the shared period.
_SAME_PHASE = 2.0**-40
# A group's rule is fitted to the plant with the other groups at this many phases for each order.
_CONTEXTS_AN_ORDER = 3
# A product rule may have this many nodes times components, which take some seconds at each point.
# However large the plant, it may have the second number of nodes.
_MOST_WORK, _NODES_ALWAYS_ALLOWED = 2e8, 4e6
# A group of several components needs at least this many nodes, for its chances and its frequency,
# and usually about the second number.
_FEWEST_NODES, _USUAL_NODES = 3, 8
# A point is reckoned to hold each component's measures at about this many phases.
_USUAL_PHASES = 2000
_LONG_CAUSE = (
    "the test intervals share too many divisors to follow them all, so the phases of some are "
    "taken for independent"
)
_WIDE_CAUSE = "many test intervals each have several components in one part of the structure"


class _Group(NamedTuple):
    """Components with one interval, at the nodes of a rule for their phase."""

    components: Array
    curves: Solution  # (measures, components, points, shared phases, nodes)
    weights: Array  # (points, shared phases, nodes)
    phase_at: Array  # the shared phase at each time of the outer rule

    @property
    def nodes(self) -> int:
        return self.weights.shape[2]


def _all_of(size: int) -> StructureFunction:
    return structure_function_of(size, (tuple(range(size)),), (size,))


def _joined(parts: list[StructureFunction]) -> StructureFunction:
    """Put structures in series, numbering their components one structure after another."""
    size, first = sum(x.size for x in parts), 0
    gates, tops = list[tuple[int, ...]](), []
    for part in parts:
        shift = size + len(gates) - part.size
        gates += [tuple(i + (first if i < part.size else shift) for i in x) for x in part.gates]
        tops.append(part.top + shift)
        first += part.size
    needed = (*itertools.chain(*(x.thresholds for x in parts)), len(tops))
    return structure_function_of(size, (*gates, tuple(tops)), needed)


def _sections(plant: Plant, interval: Array) -> Iterator[tuple[list[int], StructureFunction]]:
    """Split into sections in series, such that no two have the same finite `interval`."""
    sections: list[tuple[set[float], list[tuple[list[int], StructureFunction]]]] = []
    for part in plant.structure.in_series():
        # The parts without tests all go together, which is quicker than one by one.
        own, parts = set(interval[part[0]].tolist()) - {np.inf} or {np.inf}, [part]
        for section in [x for x in sections if x[0] & own]:
            sections = [x for x in sections if x is not section]
            own, parts = own | section[0], section[1] + parts
        sections.append((own, parts))
    for _, parts in sections:
        yield [c for chosen, _ in parts for c in chosen], _joined([x for _, x in parts])


def _weighted_sum(found: Solution, weights: Array) -> Solution:
    """Sum over the last axis, with weights that may be negative."""
    total = found.mapped(lambda x: (x * abs(weights)).sum(axis=-1))
    return total.with_values((found.values * weights).sum(axis=-1))


def _combined(plant: Plant, parts: list[tuple[Array, Solution]], importance: bool) -> Solution:
    """Combine the measures of groups of components, broadcasting their last axes."""
    shape = np.broadcast_shapes(*(x.values.shape[2:] for _, x in parts))

    def spread(x: Array) -> Array:
        return np.broadcast_to(x, (*x.shape[:2], *shape))

    return combine(plant, gather(((c, x.mapped(spread)) for c, x in parts), axis=1), importance)


@dataclasses.dataclass(frozen=True)
class _Average:
    """The average by rules of one `order`, at points that share their schedule of tests."""

    plant: Plant
    interval: Array  # each component's, which is inf without hidden failures
    families: list[intervals.Family]  # their members number the distinct intervals, in order
    settled: dict[tuple[int, ...], SettledCurves]  # by their components, kept for the next order
    importance: bool
    order: int

    def _outer_rule(self) -> tuple[Array, dict[float, tuple[int, Array]]]:
        """Give the outer weights, and each tied interval's cells and its family's times."""
        rules = []
        interval = self.interval
        distinct = np.unique(self.interval).tolist()
        families = self.families
        for family in families:
            shared = np.full(len(interval), np.inf)
            for member, cells in zip(family.members, family.cells):
                shared[interval == distinct[member]] = distinct[member] / cells
            schedule = turning_points(self.plant, shared)
            period = distinct[family.members[0]] / family.cells[0] * family.turns[0]
            rules.append(rule_on_panels(panel_edges(self.plant, schedule, 0.0, period), self.order))
        sizes = [len(x.nodes) for x in rules]
        if len(rules) > 1 and math.prod(sizes) * len(interval) > _MOST_WORK:
            raise TooLarge(
                f"the test intervals fall into {len(rules)} sets with no common period between "
                "them, which are too many to average over: round them"
            )
        weights, tied_times = np.ones(math.prod(sizes)), dict[float, tuple[int, Array]]()
        places = np.indices(sizes).reshape(len(sizes), len(weights))
        for family, rule, place in zip(families, rules, places):
            weights, times = weights * rule.weights[place], rule.nodes[place]
            tied_times |= {distinct[i]: (n, times) for i, n in zip(family.members, family.cells)}
        return weights, tied_times

    def _group(self, section: Array, chosen: Array, cells: int, times: Array) -> _Group:
        """Follow the `chosen` of a section's components through the interval that they share.

        That has no `cells` if it is tied to no other.
        """
        if (key := tuple(section[chosen].tolist())) not in self.settled:
            self.settled[key] = SettledCurves(self.plant.part(list(key), _all_of(len(key))))
        curves, interval = self.settled[key], float(self.interval[key[0]])
        group = curves.plant
        shared_phases, phase_at = np.zeros(1), np.zeros(len(times), int)
        rule, periods = Rule(np.zeros(1), np.ones(1)), np.full(len(chosen), interval)
        is_one_chain = len(chosen) == 1 and not fixed_repairs.applies_to(group, 0)
        if cells:
            shared = interval / cells
            keys = np.round(times % shared / (shared * _SAME_PHASE))
            _, first, phase_at = np.unique(keys, return_index=True, return_inverse=True)
            shared_phases, smooth_over = times[first] % shared, 1 / (fastest_rate(group) * shared)
            tests = np.zeros(1) if is_one_chain else turning_points(group, periods).offsets / shared
            rule = rule_on_cells(cells, tests, smooth_over, self.order)
            rule = Rule(rule.nodes * shared, rule.weights)
            if is_one_chain:
                mean = curves.at(shared_phases, Cells(shared, rule)).mapped(lambda x: x[..., None])
                return _Group(chosen, mean, np.ones(mean.values.shape[2:]), phase_at)
        elif interval < np.inf:
            schedule = turning_points(group, periods)
            start = schedule.offsets.min()
            rule = rule_on_panels(panel_edges(group, schedule, start, start + interval), self.order)
        phases, places = np.unique(shared_phases[:, None] + rule.nodes, return_inverse=True)
        found = curves.at(phases)[..., places.reshape(len(shared_phases), -1)]
        weights = np.broadcast_to(rule.weights, found.values.shape[2:])
        if len(chosen) == 1:
            found = _weighted_sum(found, weights).mapped(lambda x: x[..., None])
            weights = np.ones(found.values.shape[2:])
        return _Group(chosen, found, weights, phase_at)

    def _shrunk(
        self, section: Plant, group: _Group, others: list[_Group], most: int
    ) -> tuple[_Group, float]:
        """Fit the group's rule to the section, with the others at some phases. Give its error."""
        contexts, draws = _CONTEXTS_AN_ORDER * self.order, np.random.default_rng(self.order)
        parts = []
        for other in others:
            phases, nodes = (draws.integers(n, size=contexts) for n in other.weights.shape[1:])
            values = other.curves.values[..., phases, nodes]
            parts.append((other.components, Solution(values[:, :, :, None, None])))
        doubles = 4 * len(section.counts) * section.points * group.nodes * contexts
        step, fits = max(1, thresholds.PLANT_DOUBLES_AT_ONCE // doubles), []
        for first in range(0, group.weights.shape[1], step):
            checkpoint("averaging over the phases of tests")
            own = Solution(group.curves.values[:, :, :, first : first + step, :, None])
            samples = _combined(section, [(group.components, own), *parts], self.importance).values
            samples = np.moveaxis(samples, 0, -1).reshape(*samples.shape[1:4], -1)
            fits.append(skeleton(samples, group.weights[0, 0], most))
        nodes = max(x.chosen.shape[2] for x in fits)

        def padded(x: Array) -> Array:
            return np.pad(x, ((0, 0), (0, 0), (0, nodes - x.shape[2])))

        chosen = np.concatenate([padded(x.chosen) for x in fits], axis=1)
        weights = np.concatenate([padded(x.weights) for x in fits], axis=1)
        curves = group.curves.mapped(lambda x: np.take_along_axis(x, chosen[None, None], axis=4))
        return group._replace(curves=curves, weights=weights), max(x.error for x in fits)

    def _with_few_nodes(self, section: Plant, groups: list[_Group]) -> tuple[list[_Group], float]:
        """Shrink the groups' rules where that pays or is needed, and give the relative error."""
        times, error = len(groups[0].phase_at), 0.0
        groups = sorted(groups, key=lambda x: x.nodes)
        room = max(_MOST_WORK / len(section.counts), _NODES_ALWAYS_ALLOWED) / times
        for i, group in enumerate(groups):
            most = max(int(max(room, 1) ** (1 / (len(groups) - i))), _FEWEST_NODES)
            others = groups[:i] + groups[i + 1 :]
            uses = times * math.prod(x.nodes for x in others) / group.weights.shape[1]
            pays = uses > 4 * _CONTEXTS_AN_ORDER * self.order
            if group.nodes > _FEWEST_NODES and pays:
                groups[i], own_error = self._shrunk(section, group, others, min(most, group.nodes))
                error += own_error
            room /= groups[i].nodes
        if room < 0.1:
            raise TooLarge(f"{_WIDE_CAUSE}, which is too much to average over")
        return groups, error

    def _of_section(self, section: Plant, groups: list[_Group]) -> Solution:
        """Average over the groups' own phases, giving (rows, points, outer times)."""
        groups, error = self._with_few_nodes(section, groups)
        times, count = len(groups[0].phase_at), math.prod(x.nodes for x in groups)
        room = thresholds.PLANT_DOUBLES_AT_ONCE // (16 * len(section.counts) * section.points)
        nodes_at_once = min(max(room, 1), count)
        step, found = max(room // nodes_at_once, 1), []
        for first in range(0, times, step):
            sums = []
            for start in range(0, count, nodes_at_once):
                checkpoint("averaging over the phases of tests")
                rest = np.arange(start, min(start + nodes_at_once, count))
                weights, parts = np.ones(1), []
                for x in groups:
                    rest, nodes = np.divmod(rest, x.nodes)
                    phases = x.phase_at[first : first + step, None]
                    parts.append((x.components, x.curves[..., phases, nodes]))
                    weights = weights * x.weights[:, phases, nodes]
                sums.append(_weighted_sum(_combined(section, parts, self.importance), weights))
            found.append(sum(sums[1:], sums[0]))
        whole = concatenate(found, axis=2)
        whole = whole.with_values(whole.values.clip(0))
        return whole.widened(error, cause=_WIDE_CAUSE if error > _GOAL else "")

    def solve(self) -> Solution:
        weights, tied = self._outer_rule()
        sections, each = list(_sections(self.plant, self.interval)), []
        for components, structure in sections:
            section, own = self.plant.part(components, structure), self.interval[components]
            groups = []
            for x in np.unique(own).tolist():
                chosen = np.flatnonzero(own == x)
                cells, times = tied.get(x, (0, np.zeros(len(weights))))
                groups.append(self._group(np.array(components), chosen, cells, times))
            each.append(self._of_section(section, groups))
        found = _in_series(self.plant, each, [x for x, _ in sections], self.importance)
        return found.mapped(lambda x: x @ weights)


def _in_series(
    plant: Plant, sections: list[Solution], components: list[list[int]], importance: bool
) -> Solution:
    """Combine the answers of independent sections in series, which have these `components`."""
    of_sections = dataclasses.replace(plant, structure=_all_of(len(sections)))
    each = stack([x[:MEASURES] for x in sections]).mapped(lambda x: x.swapaxes(0, 1))
    found = combine(of_sections, each, importance)
    if not importance:
        return found
    # A component is critical to the plant if it is to its section, and all the others work.
    own = concatenate([x[MEASURES:] * found[MEASURES + 2 * i] for i, x in enumerate(sections)])
    rows = 2 * np.argsort(np.concatenate(components))[:, None] + np.arange(2)
    return concatenate([found[:MEASURES], own[rows.ravel()]])


def _families(plant: Plant, interval: Array) -> tuple[list[intervals.Family], float]:
    curves = []
    for x in np.unique(interval[interval < np.inf]).tolist():
        chosen = np.flatnonzero(interval == x).tolist()
        group = plant.part(chosen, _all_of(len(chosen)))
        jumps = group.instant.any() or any(fixed_repairs.applies_to(plant, c) for c in chosen)
        fastest = np.inf if jumps else fastest_rate(group)
        curves.append(intervals.Curve(x, 1.0 + group.units, fastest))
    return intervals.families(curves)


def intervals_of(plant: Plant) -> Array:
    interval = np.full(len(plant.counts), np.inf)
    interval[plant.tested] = plant.numbers.test_interval[plant.tested, 0]
    return interval


def work(plant: Plant) -> float:
    """Estimate the work of the average, as the outer rule's tests times the nodes at each time."""
    interval = intervals_of(plant)
    sizes, total = np.unique(interval, return_counts=True)[1], 1.0
    families, ignored = _families(plant, interval)
    for members, cells, turns in families:
        nodes = (min(n, _USUAL_NODES) for i, n in zip(members, cells) if sizes[i] > 1)
        total *= max(turns) * math.prod(nodes)
    return total if ignored <= _GOAL else np.inf


def _to_the_goal(plant: Plant, importance: bool) -> Solution:
    interval = intervals_of(plant)
    families, ignored = _families(plant, interval)
    of_order = partial(_Average, plant, interval, families, {}, importance)
    before = of_order(_ORDERS[0]).solve()
    for order in _ORDERS[1:]:
        found = of_order(order).solve()
        doubt, before = abs(found.values - before.values), found
        # A higher order does nothing for the errors of the curves, or of a rule that was cut short.
        if found.cause or np.all(doubt <= max(_GOAL, ignored) * found.values + found.error):
            break
    cause = _LONG_CAUSE if ignored > _GOAL else ""
    chances = np.minimum(found.values[UP], found.values[DOWN])
    doubt += ignored * np.concatenate([[chances, chances], found.values[2:]])
    return found.widened(absolute=doubt, kind=ErrorKind.ESTIMATE, cause=cause)


def solve(plant: Plant, importance: bool) -> Solution:
    """Solve the long run at points that share their schedule of tests."""
    step = max(1, thresholds.PLANT_DOUBLES_AT_ONCE // (_USUAL_PHASES * len(plant.counts)))
    batches = (plant.at(slice(i, i + step)) for i in range(0, plant.points, step))
    return concatenate([_to_the_goal(x, importance) for x in batches], axis=1)
