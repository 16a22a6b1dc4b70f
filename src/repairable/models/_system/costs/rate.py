"""A plant's cost rate: its flows, times their prices."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from repairable._chain.periodic.schedule import SAME_TIME
from repairable._core.grid import Array
from repairable._core.solution import EPSILON, Solution, gather
from repairable._core.tolerance import SMALLEST, Tolerance
from repairable.models import _system
from repairable.models._system.chains.truncation import Allowance
from repairable.models._system.costs import from_new, long_run
from repairable.models._system.costs.flows import DOWNTIME, TESTS, Flow
from repairable.models._system.costs.from_new import DISCOUNT_RATE, HORIZON
from repairable.models._system.costs.prices import Prices
from repairable.models._system.independent.renewal_reward import discount_at, discounted_length
from repairable.models._system.measures import DOWN, MEASURES
from repairable.models._system.method import Method, Question, largest_by_point
from repairable.models._system.plant import Plant
from repairable_kernels.simulation.plant.tallies import SUMS

if TYPE_CHECKING:
    from repairable.models._system.sampling.batches import Effort


@np.errstate(all="ignore")
def _tests(plant: Plant, c: int) -> Array:
    """Give the discounted number of a component's tests, for each discounted unit of time."""
    interval, offset = plant.numbers.test_interval[c], plant.numbers.test_offset[c]
    horizon, rate = plant.asked[HORIZON], plant.asked[DISCOUNT_RATE]
    first = np.where(offset > 0, offset, interval)
    count = np.floor((horizon * (1 + SAME_TIME) - first) / interval) + 1
    repeats = discounted_length(count * interval, rate) / discounted_length(interval, rate)
    happens = (first <= horizon * (1 + SAME_TIME)) & (first < np.inf)
    total = np.where(
        happens, discount_at(first, rate) * np.where(interval < np.inf, repeats, 1.0), 0.0
    )
    length = discounted_length(horizon, rate)
    return np.where(length < np.inf, total / length, 1 / interval)


def _priced(
    flows: Sequence[Flow], prices: list[Array], plant: Plant, sets: int
) -> tuple[list[Flow], list[Array], Array]:
    """Give the flows that need solving, their prices, and the tests' cost as (points, sets)."""
    certain = np.zeros((plant.points, sets))
    for flow, price in zip(flows, prices):
        if flow.kind == TESTS:
            certain += _tests(plant, flow.component)[:, None] * price
    chosen = [i for i, x in enumerate(flows) if x.kind != TESTS]
    return [flows[i] for i in chosen], [prices[i] for i in chosen], certain


@np.errstate(all="ignore")
def _allowance(tol: float, prices: list[Array], values: Array) -> Array:
    """Share out the error of the cheapest set among the flows, so a slight one may be rough."""
    least, most = (np.array([f(x) for x in prices])[:, None] for f in (np.min, np.max))
    return tol / 2 * np.maximum(values, (least * values).mean(axis=0) / most)


def _flows(plant: Plant, flows: list[Flow], tol: float, allowance: Allowance) -> Solution:
    is_long_run = (plant.asked[HORIZON] == np.inf) & (plant.asked[DISCOUNT_RATE] == 0)
    if is_long_run.all():
        return long_run.solve(plant, flows, tol, allowance)
    kinds = is_long_run + 1 * (plant.asked[HORIZON] == np.inf)
    if (kinds == kinds[0]).all():
        return from_new.solve(plant, flows, tol)
    groups = (np.flatnonzero(kinds == x) for x in np.unique(kinds))
    return gather((x, _flows(plant.at(x), flows, tol, allowance)) for x in groups)


@np.errstate(invalid="ignore")
def exactly(all_prices: Prices, tol: float, plant: Plant) -> Solution:
    """Give the cost rates as (1, points, sets)."""
    flows, prices, total = _priced(
        all_prices.flows, all_prices.at(plant.asked[0]), plant, all_prices.sets
    )
    if not flows:
        return Solution(total[None], rounding=8 * EPSILON)
    found = _flows(plant, flows, tol, partial(_allowance, tol, prices))
    relative = float(np.max(found.relative))
    errors = 0.0 if not np.any(found.absolute) else np.zeros((1, *total.shape))
    for i, price in enumerate(prices):
        costs = found.values[i, :, None] * price
        total += costs if np.isfinite(found.values[i]).all() else np.where(price > 0, costs, 0.0)
        if isinstance(errors, np.ndarray):
            errors += np.where(price > 0, np.reshape(found[i].absolute, (-1, 1)) * price, 0.0)
    rounding = found.rounding + len(flows) * EPSILON
    return Solution(total[None], relative, errors, rounding, found.kind, found.cause)


def _relative_error(found: Solution) -> Array:
    return largest_by_point(found.relative_error(SMALLEST), found.values.shape)


def solve(method: Method, held: Tolerance, all_prices: Prices, plant: Plant) -> Array:
    """Give the cost rates and their errors, as (2, points, sets)."""

    def sample(point: Plant, effort: "Effort") -> Solution:
        flows, prices, certain = _priced(
            all_prices.flows, all_prices.at(point.asked[0]), point, all_prices.sets
        )
        table = np.zeros((MEASURES + SUMS * len(point.counts), all_prices.sets))
        for flow, price in zip(flows, prices):
            row = DOWN if flow == DOWNTIME else MEASURES + SUMS * flow.component + flow.kind
            table[row] = price

        def excess(found: Solution) -> float:
            return _relative_error((found + Solution(certain[0]))[None, None]).item() / held.tol

        horizon, rate = point.asked[[HORIZON, DISCOUNT_RATE], 0].tolist()
        found = _system.sampling.flows.cost_rates(point, table, horizon, rate, excess, effort)
        return found[None, :] + Solution(certain)

    exact = partial(exactly, all_prices, held.tol)
    question = Question(exact, held.hold_relative, sample, _relative_error, _relative_error)
    found = method.answer(question, plant, held)
    return np.concatenate([found.values, found.error])
