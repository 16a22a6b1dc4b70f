"""Thresholds that send small problems down the paths of large ones, and what must hold on each."""

import warnings
from contextlib import contextmanager

import numpy as np

import repairable as rp
from repairable._core import thresholds

SMALL_BATCHES = {
    "CHUNK_NANOSECONDS": 1.0,
    "SLOW_NANOSECONDS": 0,
    "COPIED_POINTS": 3,
    "DEVICE_CHUNK_DOUBLES": 180,
    "HUGE_PAGES_FROM_BYTES": 64,
    "COPY_ARGUMENT_UP_TO_BYTES": 0,
    "COPY_GENERATOR_UP_TO_BYTES": 0,
    "FEW_VALUES": 0,
    "VALUES_CHECKED_AT_ONCE": 2,
    "RATES_CHECKED_AT_ONCE": 1,
    "RULE_POINTS_AT_ONCE": 2,
    "KEEP_RATES_UP_TO": 0,
    "FIRST_BATCH": 1,
    "FIRST_STRIDE": 1,
    "GROWTH": 1,
    "LATE_GROWTH": 2,
    "LATE_GROWTH_FROM": 16,
    "TRIM_UP_TO_TRANSITIONS": 0,
    "KEYS_NUMBERED_AT_ONCE": 2,
    "LOOK_UP_BY_DICT_UP_TO": 0,
    "REMEMBERED": 1,
    "REMEMBERED_IF_LARGE": 1,
    "CHUNK_DOUBLES": 1,
    "LANES_UP_TO_DOUBLES": 0,
    "SLOW_FROM_STATES": 0,
    "PLAIN_SUM_UP_TO": 0,
    "PLAIN_DOT_UP_TO": 0,
    "DENSE_UP_TO_TIMES": 0,
    "DENSE_ACTION_UP_TO_STATES": 0,
    "PLANT_CHUNK_NUMBERS": 300,
    "PLANT_DOUBLES_AT_ONCE": 1000,
    "KEPT_TRANSITIONS": 0,
    "GIVEN_ORDER_STEPS": 1,
    "GIVEN_ORDER_STEPS_AN_OPERATION": 0,
    "DIAGRAM_STEPS_AT_ONCE": 3,
}
_NOT_SMALL = {
    "DENSE_UP_TO_STATES": 0,
    "ELIMINATE_UP_TO_STATES": 0,
    "ELIMINATE_OVER_TIME_UP_TO_STATES": 0,
}
_NEVER_ELIMINATED = _NOT_SMALL | {
    "QUICK_NANOSECONDS": 0,
    "REASONABLE_NANOSECONDS": 0,
    "ITERATION_NANOSECONDS": 0,
}
_TEAMS = {"LEAST_CHUNK_STATES": 1, "ENTRIES_A_THREAD": 8, "SHARED_RUN": 4, "CACHED_RUN": 3}

LONG_RUN = {
    "usual": {},
    "small batches": SMALL_BATCHES,
    "by minimum degree": _NOT_SMALL | {"NARROW_LEVELS": 0, "LANES_UP_TO_ENTRIES": 0},
    "in quads": {
        "QUADS_FROM_POINTS": 2,
        "QUADS_UP_TO_ENTRIES": 10**6,
        "DEVICE_UP_TO_OPERATIONS": 0,
    },
    "on dense levels": _NOT_SMALL | {"DENSE_LEVELS_FROM_OPERATIONS": 0, "DENSE_ADVANTAGE": 1e9},
    "as one block": _NOT_SMALL
    | {"DENSE_GENERATOR_FROM_STATES": 0, "BOTH_ENDS_FROM_NANOSECONDS": 0},
    "iterated, or else eliminated": _NOT_SMALL
    | {"QUICK_NANOSECONDS": 0, "ITERATION_NANOSECONDS": 0},
    "iterated": _NEVER_ELIMINATED,
    "iterated by a team": _NEVER_ELIMINATED | _TEAMS | {"SHALLOW_MIXING_FROM_STATES": 0},
    "aggregated": _NEVER_ELIMINATED | {"SWEEP_PATIENCE": 0, "REVISIT_FROM_STATES": 0},
}
_STEPPED = _NOT_SMALL | {"QUICK_NANOSECONDS": 0, "MOST_STEPS": 3000, "TICKS_TO_SETTLE": 0}
OVER_TIME = {
    "usual": {},
    "small batches": SMALL_BATCHES,
    "by contours": {"DENSE_UP_TO_STATES": 0, "SHORT_HORIZON_STEPS": 0, "FIRST_TANGENT_STEPS": 1.0},
    "by cost": _NOT_SMALL,
    "uniformised": _STEPPED,
    "uniformised on likely states": _STEPPED
    | {"LIMIT_PAYS_FROM_STEPS": 0, "STEPS_BEFORE_LIMIT": 2},
    "uniformised by a team, in vectors": _STEPPED | _TEAMS | {"MOST_SUMS": 1},
    "by Arnoldi's method": _STEPPED
    | {"MOST_STEPS": 50, "ARNOLDI_SOLVES": 0, "REASONABLE_NANOSECONDS": 0},
}
_SPARSE = {"PERIODIC_DENSE_UP_TO_STATES": 0, "ACTIONS_ONE_BY_ONE": 4}
PERIODIC = {
    "usual": {},
    "small batches": SMALL_BATCHES | {"DENSE_UP_TO_STATES": 0, "ACTIONS_ONE_BY_ONE": 0},
    "by a cycle's matrix": _SPARSE,
    "by the power method": _SPARSE | {"ROWS_A_CYCLE": 0.1},
    "by the power method alone": _SPARSE | {"CYCLE_MATRIX_UP_TO_STATES": 0, "MOST_CYCLES": 60},
}
_APART = {"TESTED_TOGETHER_UP_TO_STATES": 0, "SERIES_TOGETHER_UP_TO_STATES": 0}
PLANTS = {
    "usual": {},
    "small batches": SMALL_BATCHES | _APART | {"TESTS_IN_A_SHORT_PERIOD": 0},
    "by the general solvers": {"SMALL_PLANT_UP_TO_OPERATIONS": -1},
    "apart": _APART,
    "over the phases of tests": _APART | {"TESTS_IN_A_SHORT_PERIOD": 0},
    "truncated": {"WHOLE_UP_TO_STATES": 0},
    "truncated and apart": {"WHOLE_UP_TO_STATES": 0} | _APART,
    "large": _STEPPED | _SPARSE | {"WHOLE_UP_TO_STATES": 0},
}
# On these paths the method that a hard case needs is withheld, so a warning is a right answer.
MAY_WARN = {
    "iterated",
    "iterated by a team",
    "aggregated",
    "by Arnoldi's method",
    "by the power method alone",
}


@contextmanager
def on_path(paths, name):
    """Gives the list of the accuracy warnings that are raised meanwhile."""
    with thresholds.changed(**paths[name]), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rp.AccuracyWarning)
        yield caught
    assert name in MAY_WARN or not caught, [str(x.message) for x in caught]


def assert_within(values, error, exact):
    """The true error is within the reported one. An infinite value must be just that."""
    values, error, exact = np.broadcast_arrays(values, error, exact)
    with np.errstate(invalid="ignore"):
        holds = (values == exact) | (abs(values - exact) <= error + 1e-80) | (error == np.inf)
    assert holds.all(), f"{values[~holds]} ± {error[~holds]}, but it is {exact[~holds]}"
