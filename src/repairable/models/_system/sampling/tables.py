"""A plant as the tables that the event engine reads."""

from functools import lru_cache

import numpy as np

from repairable._core.grid import Array
from repairable._durations import sampling
from repairable.models._system.plant import Plant
from repairable_kernels.runtime.jit import read_only
from repairable_kernels.simulation.plant import engine

_DURATIONS = ("_life", "_repair", "_replacement")
# A table takes a while to make, and each round of sampling needs it.
_by_hazard = lru_cache(64)(sampling.by_hazard)


def layout_of(plant: Plant) -> engine.Layout:
    """Give the distributions, the gates and the rules."""
    laws = np.tile([engine.EXPONENTIAL, 0, 1], (len(_DURATIONS) * len(plant.counts), 1))
    ageing, tables, rows = np.full(len(plant.counts), engine.AGELESS), [np.ones((1, 1))], 1
    ageing[[c for c, name in plant.durations if name == "_life"]] = engine.RENEWED
    for c in plant.maintenance:
        ageing[c] = (
            engine.REPAIRED_MINIMALLY if plant.components[c].minimal_repair else engine.RENEWED
        )
    replaced = [(c, "_replacement") for c in plant.maintenance if plant.components[c]._replacement]
    for c, name in [*plant.durations, *replaced]:
        keeps_age = name == "_life" and ageing[c] == engine.REPAIRED_MINIMALLY
        duration = getattr(plant.components[c], name)
        kind, table = _by_hazard(duration) if keeps_age else sampling.sampler(duration)
        laws[len(_DURATIONS) * c + _DURATIONS.index(name)] = kind, rows, table.shape[1]
        tables.append(table)
        rows += len(table)
    data, first = np.zeros((rows, max(x.shape[1] for x in tables))), 0
    for table in tables:
        data[first : first + len(table), : table.shape[1]] = table
        first += len(table)
    structure = plant.structure
    _, starts, inputs = structure.arrays
    gates = structure.size + np.repeat(np.arange(len(structure.gates)), np.diff(starts))
    parent_start = np.r_[0, np.bincount(inputs, minlength=structure.top + 1).cumsum()]
    parents = gates[np.argsort(inputs, kind="stable")]
    return engine.Layout(
        read_only(laws.astype(np.int64)),
        read_only(data),
        read_only(ageing.astype(np.int64)),
        read_only(parent_start.astype(np.uint32)),
        read_only(parents.astype(np.uint32)),
        bool(np.any(ageing != engine.AGELESS)),
        plant.by_priority and plant.crews < plant.units,
        plant.fail_while_down,
    )


@np.errstate(divide="ignore")
def numbers_of(plant: Plant) -> Array:
    """Give each component's numbers, as (points, components, the engine's columns)."""
    x, table = plant.numbers, np.zeros((engine.COLUMNS, len(plant.counts), plant.points))
    table[engine.SINGLE] = x.failure_rate * (1 - x.common_cause)
    table[engine.SHOCK] = x.failure_rate * x.common_cause
    table[engine.HIDDEN_SINGLE] = x.hidden_failure_rate * (1 - x.hidden_common_cause)
    table[engine.HIDDEN_SHOCK] = x.hidden_failure_rate * x.hidden_common_cause
    table[engine.COUNT], table[engine.NEEDED], table[engine.STANDBY] = x.count, x.needed, x.standby
    table[engine.INTERVAL], table[engine.OFFSET] = x.test_interval, x.test_offset
    table[engine.REPAIR + 1] = 1 / x.repair_rate
    table[engine.ACTIVE], table[engine.REPLACE_AT] = x.active, np.inf
    for c, own in plant.maintenance.items():
        table[engine.REPLACE_AT, c], table[engine.REPLACEMENT :, c] = own.age, own[2:]
    for (c, name), columns in plant.durations.items():
        first = engine.LIFE if name == "_life" else engine.REPAIR
        table[first : first + 3, c] = columns
        if name == "_life":
            table[[engine.SINGLE, engine.SHOCK], c] = 0.0
    return table.T


def points_of(plant: Plant) -> Array:
    """Give a row of numbers for each point."""
    shared = np.tile([*plant.structure.thresholds, plant.crews], (plant.points, 1))
    return np.concatenate([numbers_of(plant).reshape(plant.points, -1), shared], axis=1)
