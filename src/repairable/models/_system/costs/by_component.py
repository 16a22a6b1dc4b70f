"""Each component's time down, repairs and replacements in the long run."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import ErrorKind, Solution
from repairable._core.tolerance import SMALLEST, Tolerance
from repairable.models import _system
from repairable.models._system.component import Component
from repairable.models._system.costs import long_run
from repairable.models._system.costs.flows import TESTS, Flow
from repairable.models._system.costs.prices import costs_of
from repairable.models._system.method import Method, Question, largest_by_point
from repairable.models._system.plant import Plant
from repairable_kernels.simulation.plant.tallies import SUMS

if TYPE_CHECKING:
    from repairable.models._system.sampling.batches import Effort


def _accepting_tol(found: Solution) -> Array:
    """Hold each value to itself or, if it is sampled, to the largest of its kind."""
    units = np.maximum(found.values, SMALLEST)
    if found.kind == ErrorKind.CONFIDENCE_INTERVAL:
        units = np.tile(
            units.reshape(-1, SUMS, units.shape[1]).max(axis=0), (len(units) // SUMS, 1)
        )
    return largest_by_point(found.relative_error(units), found.values.shape)


def solve(method: Method, held: Tolerance, plant: Plant) -> Array:
    """Give the three flows of each component in turn, and then all their errors."""

    def sample(point: Plant, effort: "Effort") -> Solution:
        return _system.sampling.flows.by_component(
            point, lambda x: _accepting_tol(x[:, None]).item() / held.tol, effort
        )

    flows = [Flow(kind, c) for c in range(len(plant.counts)) for kind in range(SUMS)]
    exact = partial(long_run.solve, flows=flows, tol=held.tol, allowance=lambda x: held.tol * x)
    question = Question(exact, held.hold_relative, sample, _accepting_tol, _accepting_tol)
    found = method.answer(question, plant, held)
    return np.concatenate([found.values, found.error])


@np.errstate(invalid="ignore", divide="ignore")
def with_costs(components: Sequence[Component], found: Array) -> Array:
    """Add each component's cost rate to a sweep's answer, as (2, fields, components, *shape)."""
    flows = found.reshape(2, len(components), SUMS, *found.shape[1:]).swapaxes(1, 2)
    costs = 0 * flows[:, :1].clip(max=1)  # an invalid point stays NaN
    for (kind, c), price in costs_of(components).items():
        if kind == TESTS:
            costs[0, 0, c] += np.divide(price, components[c].test_interval)
        else:
            costs[:, 0, c] += np.where(price > 0, price * flows[:, kind, c], 0.0)
    return np.concatenate([flows, costs], axis=1)
