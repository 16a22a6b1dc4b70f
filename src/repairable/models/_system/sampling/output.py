"""The share of the time that a plant's output spends in each bin of levels, by sampling."""

from collections.abc import Callable

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import Solution
from repairable.models._system.measures import MEASURES
from repairable.models._system.plant import Plant
from repairable.models._system.sampling import long_run
from repairable.models._system.sampling.approximation import Approximation
from repairable.models._system.sampling.batches import Effort, Experiment, Means, changed, sample
from repairable_kernels.runtime.jit import read_only
from repairable_kernels.simulation.plant import tallies


def solve(
    plant: Plant,
    capacities: Array,
    bounds: Array,
    excess: Callable[[Solution], float],
    effort: Effort,
) -> tuple[Solution, Array]:
    """Sample the chance of being at most at each of the `bounds`, and each bin's three moments."""
    rough, structure, cuts = Approximation(plant), plant.structure, len(bounds)
    gates = [np.inf if k == len(x) else 0.0 for k, x in zip(structure.thresholds, structure.gates)]
    tally = tallies.Tally(tallies.OUTPUT, read_only(np.r_[capacities, gates]), read_only(bounds))
    units_down = np.minimum(rough.arrivals * rough.downtimes.max(axis=1), 1.0)
    # Where the plant gives all or nothing, a low output is the rare event that forcing seeks.
    one_event = np.full(tallies.SUMS * (cuts + 1), rough.longest_downtime)
    scoring = long_run.Scoring(tally, one_event, cuts == 1, lambda _, shares: shares @ units_down)

    def with_distribution(experiment: Experiment) -> Experiment:
        def estimate(means: Means) -> Array:
            sums = experiment.estimate(means)[:, MEASURES:]
            below = sums[:, :: tallies.SUMS].cumsum(axis=1)
            return np.c_[below[:, :-1], sums] / below[:, -1:]

        def bias(_: Array, count: float) -> float:
            return np.ravel(experiment.bias(np.zeros(MEASURES + len(one_event)), count))[-1]

        return experiment._replace(
            estimate=estimate, bias=bias, one_event=np.ravel(experiment.one_event)[-1]
        )

    def run(experiment: Experiment) -> Solution:
        return sample(
            plant, changed(experiment, with_distribution), lambda x: excess(x[:cuts]), effort
        )

    found = long_run.sample_with(rough, run, scoring)
    return found[:cuts], found.values[cuts:].reshape(-1, tallies.SUMS).T
