"""The derivatives of a long-run measure or of a cost rate, by each component's numbers.

A Markov chain gives those by its rates. All others are differences of the exact answer.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from repairable._core.grid import Array, unwrap
from repairable._core.limits import NoExactMethod, TooLarge
from repairable._core.result import Measure
from repairable._core.solution import Solution, concatenate
from repairable._core.tolerance import Tolerance
from repairable.models._system.component import Component
from repairable.models._system.costs import rate
from repairable.models._system.costs.prices import Prices
from repairable.models._system.long_run import differences, steady_state
from repairable.models._system.long_run import gradient as of_chain
from repairable.models._system.long_run.insensitivity import in_lockstep, with_means_only
from repairable.models._system.measures import DOWN, UP
from repairable.models._system.plant import Plant

RATES, TIMES = of_chain.RATES, ("replace_at", "test_interval")
NAMES = RATES + TIMES
# Values are differenced at this tolerance. A derivative whose effect is below the second share of
# the value is held to `tol` times that share.
_DIFFERENCED_TOL, _SLIGHT_EFFECT = 1e-10, 1e-3
# Differences by a time that are less sure than this have met a jump or a kink.
_SMOOTH = 1e-4
# The stepped copies of a plant are solved in batches of about so many components.
_COMPONENTS_AT_ONCE = 30_000

Value = Callable[[Plant], Solution]


def _differences(
    value: Value, plant: Plant, varied: list[tuple[str, int]]
) -> tuple[Solution, Array]:
    """Give the derivatives, and the least size that each is held to."""
    given = np.array([getattr(plant.numbers, name) for name in RATES])
    paces = np.concatenate([given, 1 / plant.numbers.test_interval[None]])
    slowest = np.min(paces, axis=(0, 1), where=paces > 0, initial=np.inf)
    slowest = np.where(slowest < np.inf, slowest, 1.0)
    step = max(1, _COMPONENTS_AT_ONCE // given[0].size)
    # A rate that leaves 0 may change which method serves, so it is stepped on its own.
    batches = [varied[i : i + step] for i in range(0, len(varied), step)]
    if not all(differences.number_of(plant, *x).all() for x in varied):
        batches = [[x] for x in varied]
    found, scales = zip(*(differences.derivatives(value, plant, x, slowest) for x in batches))
    return concatenate(found), _SLIGHT_EFFECT * np.concatenate(scales)


def _varied(plant: Plant, names: tuple[str, ...]) -> list[tuple[str, int]]:
    """List the numbers that are finite at all points, and that a component has."""
    has_tests = plant.numbers.test_interval.max(axis=1) < np.inf
    return [
        (name, c)
        for name in names
        for c in range(len(plant.counts))
        if (differences.number_of(plant, name, c) < np.inf).all()
        and (has_tests[c] or name != RATES[-1])
    ]


def _by_rates(tolerance: Tolerance, value: Value, plant: Plant) -> Array:
    out, varied = np.zeros((len(RATES), len(plant.counts), plant.points)), _varied(plant, RATES)
    try:
        found = tolerance.hold_relative(*_differences(value, plant, varied))
    except NoExactMethod as error:
        cause = str(error).partition("; ")[0]
        raise ValueError(f"a gradient needs an answer that is exact, but {cause}") from None
    for (name, c), slopes in zip(varied, found):
        out[RATES.index(name), c] = slopes
    return out


def _by_times(value: Value, plant: Plant) -> Array:
    """Give the derivatives by `TIMES`, with NaN where there is none that is exact and smooth."""
    out = np.full((len(TIMES), len(plant.counts), plant.points), np.nan)
    out[0, [c for c in range(out.shape[1]) if c not in plant.maintenance]] = 0.0
    if not plant.maintenance and plant.numbers.test_interval.min() == np.inf:
        return out
    for i, name in enumerate(TIMES):
        varied = _varied(plant, (name,))
        if name == "test_interval" and len(plant.tested) > 1 and not plant.are_independent:
            # Their tests must keep a common period.
            varied = [x for x in varied if x[1] not in plant.tested]
        with suppress(NoExactMethod, TooLarge):
            if varied:
                found, least = _differences(value, plant, varied)
                is_smooth = np.less_equal(found.relative_error(least), _SMOOTH)
                out[i, [c for _, c in varied]] = np.where(is_smooth, found.values, np.nan)
    return out


def _require_smooth(plant: Plant) -> None:
    if len(in_lockstep(plant)):
        raise ValueError(
            "a gradient needs a smooth long run, which fixed times in step do not give"
        )
    if not plant.numbers.repair_rate.all():
        raise ValueError("a gradient needs every repair_rate above 0")


def _with_shapes_that_tests_show(plant: Plant, plain: Plant) -> list[int]:
    """List the components whose first hidden failures would make more than the means matter.

    `plain` has lost some durations. A repair's shape shows only beside other tests, or
    where a hidden shock makes units start their repairs together.
    """
    has_tests = np.flatnonzero(plant.numbers.test_interval.max(axis=1) < np.inf).tolist()
    shocks = (plant.counts > 1) & plant.numbers.hidden_common_cause.any(axis=1)
    lost = {
        c
        for c, name in plant.durations.keys() - plain.durations.keys()
        if name == "_life" or not plant.are_independent or len(plant.tested) or shocks[c]
    }
    return [c for c in has_tests if c in lost or (lost and not plant.are_independent)]


def of_measure(tolerance: Tolerance, measure: int, plant: Plant) -> Array:
    """Differentiate a long-run measure, giving a row for each of `NAMES` of each component."""
    _require_smooth(plant)
    # The availability is near 1, so its derivative is taken from the unavailability's.
    sign, measure = (-1.0, DOWN) if measure == UP else (1.0, measure)

    def value(stepped: Plant) -> Solution:
        return steady_state.exactly(stepped, False, _DIFFERENCED_TOL)[measure]

    plain = plant if plant.maintenance else with_means_only(plant)
    if plain.has_ages:
        rates = _by_rates(tolerance, value, plain)
    else:
        rates = of_chain.solve(tolerance, measure, plain)
    for c in _with_shapes_that_tests_show(plant, plain):
        rates[-1, c] = np.nan
        with suppress(NoExactMethod, TooLarge):
            found = _differences(value, plant, [(RATES[-1], c)])
            rates[-1, c] = tolerance.hold_relative(*found)[0]
    return sign * np.concatenate([rates, _by_times(value, plain)]).reshape(-1, plant.points)


def of_cost_rate(tolerance: Tolerance, prices: Prices, plant: Plant) -> Array:
    """Do the same for the cost rate, at points that each have one set of prices."""
    _require_smooth(plant)
    exactly = partial(rate.exactly, prices, _DIFFERENCED_TOL)

    def value(stepped: Plant) -> Solution:
        return exactly(stepped)[0, :, 0]

    rows = _by_rates(tolerance, value, plant), _by_times(value, plant)
    return np.concatenate(rows).reshape(-1, plant.points)


def by_name(components: Sequence[Component], found: Array) -> dict[str, dict[str, Measure]]:
    """Name the rows of a sweep's answer, keeping those that each component has."""
    rows = found.reshape(len(NAMES), len(components), *found.shape[1:])

    def has(x: Component, name: str, values: Array) -> bool:
        if name == "replace_at":
            is_given = x.replace_at is not math.inf and bool(np.any(x.replace_at < np.inf))
        else:
            is_given = x.test_interval is not None or name in RATES[:2]
        return is_given and not (name in TIMES and values.size and np.isnan(values).all())

    return {
        x.name: {
            name: unwrap(rows[i, c, ...])
            for i, name in enumerate(NAMES)
            if has(x, name, rows[i, c, ...])
        }
        for c, x in enumerate(components)
    }
