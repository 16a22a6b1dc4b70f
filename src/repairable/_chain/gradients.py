"""`Chain.gradient`: the derivatives of a result by a chain's parameters.

The sensitivity solvers differentiate by the rates, and the chain rule carries that through the
recorded formulas to the parameters.
"""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from repairable._chain import selectors, solvers
from repairable._chain.formulas import kinks
from repairable._chain.formulas.program import POSITIVE
from repairable._chain.graph import Graph, Points
from repairable._chain.sources.parametric import Parametric
from repairable._chain.sources.source import Source
from repairable._chain.sweep_drivers import LongRun, Sweep
from repairable._core.checks import tolerance
from repairable._core.grid import Array, Chunk, Shape, unwrap
from repairable._core.result import Measure
from repairable._core.target import ran_on_cpu
from repairable._core.tolerance import Tolerance
from repairable._core.warnings import warn

CALLS = ("mean", "mean_time_to", "transient", "cumulative", "prob_reached")
# The gradient of a distribution is that of a reward for each state, so its cost grows quickly.
_MOST_STATES_OF_A_DISTRIBUTION = 400
# Derivatives in the long run rest on solves that aim at 1e-13, and are good to this.
_LONG_RUN_TOL = 1e-10
# This relative step makes a rate of 0 positive. It is well above rounding, yet too short to be
# likely to cross another branch of the rule.
_NUDGE = 2.0**-30


def gradient(source: Source, call: str, arguments: Mapping[str, Any]) -> dict[str, Measure]:
    """Differentiate the method of `Chain` named `call`, at its bound `arguments`."""
    ran_on_cpu()
    if arguments.get("return_error"):
        raise TypeError("a gradient takes no return_error")
    if call == "transient" and arguments.get("reward") is None:
        _require_few_states(source)
        each = np.eye(source.size).reshape(source.size, *(1,) * len(source.shape), source.size)
        found = gradient(source, call, {**arguments, "reward": each})
        return {name: np.moveaxis(np.asarray(x), 0, -1) for name, x in found.items()}
    chain = source.differentiable()
    names = chain.real_parameters()
    if pinned := chain.formulas.pinned.intersection(names):
        raise ValueError(
            f"the rule takes the bare value of {min(pinned)}, for a state, an index or a "
            "function that cannot be differentiated. Use arithmetic and elementary functions, "
            "or keep it out of the parameters"
        )
    chain, undefined = _with_dormant_transitions(chain, names)
    rows = [chain.formulas.names.index(name) for name in names]
    question = _GradientSweep(chain, source, arguments, rows)
    with question.tolerance:
        slopes = question.over_time(call) if "t" in arguments else question.long_run(call)
    slopes = np.moveaxis(slopes, -1, 0)
    if kinked := _at_a_kink(chain, rows):
        warn(
            f"the rates have a kink or a branch exactly at this value of {', '.join(kinked)}, so "
            "the derivative is that of the branch taken there, and may not hold on either side; "
            "move the value a little to the side that you mean"
        )
    for name in undefined:
        slopes[names.index(name)] = np.nan
    if np.isnan(slopes).any():
        warn("some derivatives are NaN: the result is infinite there, or jumps as a rate leaves 0")
    return dict(zip(names, map(unwrap, map(np.asarray, slopes))))


def _require_few_states(source: Source) -> None:
    if source.size > _MOST_STATES_OF_A_DISTRIBUTION:
        raise ValueError(
            f"the gradient of a distribution over {source.size:,} states is too large: give a "
            "reward"
        )


def _at_a_kink(chain: Parametric, rows: list[int]) -> list[str]:
    """Name the parameters in `rows` that decide a tie in the formulas, at any point."""
    formulas = chain.formulas
    kinked = np.zeros(len(formulas.names), bool)
    for chunk in chain.all_points() if kinks.may_tie(formulas) else ():
        kinked |= kinks.is_ambiguous(formulas, chain.parameters(chunk))
    return [formulas.names[row] for row in rows if kinked[row]]


def _nudged(value: Any, direction: Array) -> Any:
    """Move a value a little, in the `direction` that each point of the sweep has."""
    if direction.min() >= 0 or direction.max() <= 0:
        direction = np.sign(direction.sum())  # a number then stays a number
    return value + direction * (abs(value) * _NUDGE + (value == 0) * 1e-30)


def _with_dormant_transitions(chain: Parametric, names: list[str]) -> tuple[Parametric, list[str]]:
    """Add the transitions whose rates are 0 only at this value of a parameter.

    The derivative depends on where they lead. The second result names the parameters for which the
    larger chain cannot be built.
    """
    if not chain.formulas.dormant or not math.prod(chain.shape):
        return chain, []
    slopes = (
        chain.formulas.jacobian(chain.parameters(x), dormant=True) for x in chain.all_points()
    )
    # For each parameter and point, the side on which it makes a rate of 0 positive, if any does.
    rising = np.hstack([np.sign(x.max(axis=1) + x.min(axis=1)) for x in slopes])
    moving = {
        name: side.reshape(chain.shape)
        for name, side in zip(chain.values, rising)
        if name in names and side.any()
    }
    if moving:
        chain.require_same_environment()
    with contextlib.suppress(ValueError):
        if moving:
            given = {name: chain.values[name] for name in moving}
            wider = chain.rebuild({name: _nudged(given[name], moving[name]) for name in moving})
            return wider.differentiable().with_values(given), []
    return chain, list(moving)


class _GradientSweep(Sweep):
    """The driver that differentiates one call at every point of a sweep.

    Its `chain` may have more states than the `given` one, which the user's arguments speak of.
    """

    source: Parametric

    def __init__(
        self, chain: Parametric, given: Source, arguments: Mapping[str, Any], rows: list[int]
    ) -> None:
        super().__init__(chain, False)
        self.given, self.arguments, self.rows = given, arguments, rows
        start = arguments.get("start")
        has_no_start = start is None and not given.has_start
        is_long_run_mean = "t" not in arguments and "reward" in arguments
        if has_no_start and is_long_run_mean and chain.graph.classes.closed.sum() == 1:
            start = given.states[0]  # it cannot matter
        self.initial = self._widened(selectors.start(given, start))
        self.tolerance = Tolerance(max(_LONG_RUN_TOL, tolerance(arguments.get("tol", 1e-10))))

    def _widened(self, values: Array) -> Array:
        """Extend an array over the user's states to all the chain's, with 0 for the others."""
        if self.source.size == self.given.size:
            return values
        wider = np.zeros((*values.shape[:-1], self.source.size), values.dtype)
        wider[..., list(map(self.source.index, self.given.states))] = values
        return wider

    def _selected(self, name: str) -> Array:
        """Read the argument "reward" or "target" as an array over all the chain's states."""
        given, select = self.arguments[name], getattr(selectors, name)
        if self.source.size == self.given.size:
            return select(self.given, given)
        with contextlib.suppress(ValueError):
            return select(self.source, given)
        select(self.given, given)
        warn(
            f"a rate of 0 leaves states out that the derivatives depend on, and {name} has no "
            "value for them, so 0 is taken; give it as a function of a state"
        )
        return self._widened(select(self.given, given))

    def _each(self, solve: Callable[[Chunk], Array], each: Shape, cost: float) -> Array:
        """Gather each chunk's (parameters, points, *each) into (*shape, *each, parameters)."""
        return self.each_point(
            lambda chunk: (np.moveaxis(solve(chunk), 0, -1), None), (*each, len(self.rows)), cost
        )

    def _long_run_derivatives(
        self, chunk: Chunk, graph: Graph, solve: Callable[..., Array], value: Callable[..., Array]
    ) -> Array:
        """Differentiate a long-run result, as (parameters, points), with NaN where it jumps.

        `solve(graph, rates, points)` gives the derivatives by the rates. `value` likewise gives the
        result itself, which shows whether it jumps as a rate leaves 0.
        """
        formulas, parameters = self.source.formulas, self.source.parameters(chunk)
        rates, status = formulas.rates(parameters)
        if status == POSITIVE:
            return formulas.pull_back(parameters, solve(graph, rates, slice(None)))[self.rows]
        exact = self.source.rates(chunk)
        is_moving = formulas.jacobian(parameters)[self.rows].any(axis=0)
        rates = solvers.sensitivity.in_long_run.with_zero_rates_raised(exact, is_moving)

        def at_each(function: Callable[..., Array], table: Array, out: Array) -> Array:
            for structure, alike in graph.by_zero_pattern(table):
                out[..., alike] = function(structure, table[:, alike], alike)
            return out

        by_rates = at_each(solve, rates, np.empty(rates.shape))
        slopes = formulas.pull_back(parameters, by_rates)[self.rows]
        near, there = (at_each(value, x, np.empty(chunk.size)) for x in (rates, exact))
        jumps = ~np.isclose(near, there, rtol=1e-8, atol=1e-40)
        return np.where(jumps, np.nan, slopes)

    def _mean_derivatives(
        self, chunk: Chunk, graph: Graph, rewards: Array, goal: "solvers.long_run.Goal"
    ) -> Array:
        """Differentiate the long-run mean of `rewards`."""
        f = chunk.take(rewards, core=1).T

        def of(points: Points) -> Array:
            return f if f.shape[1] == 1 else f[:, points]

        def value(graph: Graph, rates: Array, points: Points) -> Array:
            p = solvers.long_run.limit(graph, rates, self.initial, goal).values
            return (p * of(points)).sum(axis=0)

        def solve(graph: Graph, rates: Array, points: Points) -> Array:
            found = solvers.sensitivity.in_long_run.of_mean(
                graph, rates, of(points), self.initial, goal
            )
            return self.tolerance.hold_relative(found)

        return self._long_run_derivatives(chunk, graph, solve, value)

    def long_run(self, call: str) -> Array:
        source, settings = self.source, self.arguments
        method, tol = settings.get("method", "auto"), settings.get("tol", 1e-10)
        goal = LongRun(source, method, tol, False).goal
        cost = 3 * source.nanoseconds
        if call == "mean":
            self.include(rewards := self._selected("reward"))
            return self._each(
                lambda chunk: self._mean_derivatives(chunk, source.graph, rewards, goal), (), cost
            )
        question = (self.initial, self._selected("target"), goal)

        def value(graph: Graph, rates: Array, _: Points) -> Array:
            return solvers.long_run.mean_time_to(graph, rates, *question).values

        def solve(graph: Graph, rates: Array, _: Points) -> Array:
            found = solvers.sensitivity.in_long_run.of_mean_time(graph, rates, *question)
            return self.tolerance.hold_relative(found)

        return self._each(
            lambda chunk: self._long_run_derivatives(chunk, source.graph, solve, value), (), cost
        )

    def over_time(self, call: str) -> Array:
        source, settings, graph = self.source, self.arguments, self.source.graph
        if call == "prob_reached":
            ends = self._selected("target")
            rewards, graph = ends.astype(float), graph.stopped_at(ends)
        else:
            self.include(rewards := self._selected("reward"))
        timeline = solvers.Timeline(
            settings["t"],
            settings.get("method", "auto"),
            settings.get("tol", 1e-9),
            integrate=call == "cumulative",
        )
        if timeline.has_limit and timeline.integrate:
            raise ValueError("t = inf: the gradient of a total needs a finite time")
        later = timeline.times > 0

        def solve(chunk: Chunk) -> Array:
            slopes = np.zeros((len(self.rows), chunk.size, len(later) + timeline.has_limit))
            if later.any() and self.rows:
                f = chunk.take(rewards, core=1)[..., None]
                problem = solvers.sensitivity.problem.Problem(
                    np.ascontiguousarray(source.rates(chunk)),
                    source.formulas.jacobian(source.parameters(chunk))[self.rows],
                    self.initial,
                    f - np.stack([f.min(axis=1), f.max(axis=1)], axis=-1),
                    timeline.times[later],
                    timeline.integrate,
                )
                found = solvers.sensitivity.at_times.solve(graph, problem, timeline.tol)
                units = solvers.sensitivity.problem.units(problem)
                slopes[..., np.flatnonzero(later)] = timeline.hold_absolute(found, units)
            if timeline.has_limit:
                goal = solvers.long_run.Goal(points=math.prod(self.shape))
                slopes[..., -1] = self._mean_derivatives(chunk, graph, rewards, goal)
            return timeline.as_given(slopes)

        with timeline:
            return self._each(solve, timeline.shape, timeline.cost(source.size + graph.count))
