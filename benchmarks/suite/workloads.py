"""The problems that both asv and the side-by-side run time."""

import numpy as np

import repairable as rp

SIZES = {"n": 12, "k": 6, "threshold": 3}
RATES = {
    "failure_rate": 0.6,
    "repair_rate": 4.5,
    "vacation_rate": 4.5,
    "facility_failure_rate": 0.2,
    "facility_repair_rate": 3.0,
}
QBD_SHAPES = [(10000, 4), (2000, 16), (500, 64), (50, 256)]
FIRST_ANSWER = f"import repairable as rp; rp.VacationSystem(**{SIZES | RATES}).steady_state()"


def varied(values, points):
    """Each value, drawn between half and twice itself."""
    rng = np.random.default_rng(0)
    return {name: value * rng.uniform(0.5, 2, points) for name, value in values.items()}


def vacation_sweep(rates):
    return rp.VacationSystem(**SIZES, **rates).steady_state()


def vacation_point():
    return rp.VacationSystem(
        n=12,
        k=6,
        threshold=3,
        failure_rate=0.6,
        repair_rate=4.5,
        vacation_rate=4.5,
        facility_failure_rate=0.2,
        facility_repair_rate=3.0,
    ).steady_state()


def dense_qbd(levels, phases):
    """(down, local, up) with a balanced diagonal."""
    down, local, up = np.random.default_rng(0).uniform(0.5, 1.5, (3, levels, phases, phases))
    up *= 1 - 20 / max(levels, 200)  # without a downward drift the peers lose most digits
    down[0] = up[-1] = 0
    diagonal = np.arange(phases)
    local[:, diagonal, diagonal] -= (down + local + up).sum(axis=2)
    return down[1:], local, up[:-1]
