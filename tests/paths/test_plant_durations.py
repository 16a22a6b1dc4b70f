"""Plants of Erlang stages give the same answers as chains of phases and from their densities."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import repairable as rp
from every_path import SMALL_BATCHES, on_path
from support import close

TIMES = np.array([0.3, 40.0, 900.0])
SCALES = np.array([100.0, 3e3, 1e7])
_NO_PHASES = {"PHASES_OVER_TIME_UP_TO_STATES": 0, "PHASES_WITH_ONE_CREW_UP_TO_STATES": 0}
PATHS = {
    "as phases": dict.fromkeys(_NO_PHASES, 10**6),
    "from densities": _NO_PHASES,
    "in small batches": _NO_PHASES | SMALL_BATCHES,
}


def plant_of(kind, scale):
    life, repair = stats.gamma(2, scale=scale), stats.gamma(3, scale=2)
    unit, crews = {
        "independent": ({"lifetime": life, "repair_time": repair}, None),
        "cold spares": ({"lifetime": life, "repair_rate": 0, "standby": 0}, None),
        "one crew": ({"failure_rate": 1 / scale, "repair_time": repair}, 1),
    }[kind]
    pair, single = rp.Component("pair", count=2, **unit), rp.Component("single", **unit)
    return rp.System(rp.parallel(pair, single), crews)


def answers(kind, scale):
    plant = plant_of(kind, scale)
    return [
        plant.steady_state().unavailability,
        plant.transient(TIMES).unavailability,
        plant.cumulative(TIMES).unavailability,
        plant.importance(TIMES).birnbaum["single"],
        plant.unreliability(TIMES),
        plant.mttf(),
    ]


@cache
def by_points(kind):
    with on_path(PATHS, "as phases"):
        return list(zip(*(answers(kind, x) for x in SCALES)))


@pytest.mark.parametrize("kind", ["independent", "cold spares", "one crew"])
@pytest.mark.parametrize("path", PATHS)
def test_a_sweep_gives_what_each_point_gives_as_a_chain(kind, path):
    expected = by_points(kind)
    with on_path(PATHS, path):
        for found, exact in zip(answers(kind, SCALES), expected):
            close(found, exact, rtol=1e-6, atol=1e-26 * TIMES[-1])


def test_a_sweep_of_a_bare_component_is_labelled():
    found = rp.System(rp.Component("u", failure_rate=[1.0, 3.0], repair_rate=1)).transient(50)
    close(found.unavailability, [0.5, 0.75], rtol=1e-9, atol=0)
