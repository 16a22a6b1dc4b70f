"""Small plants, which one kernel solves from their components' numbers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import repairable as rp
from oracles import markov
from oracles.plant import Plant
from support import close, python


def system_of(parts, **options):
    a, b, c = (rp.Component(name, **x) for name, x in zip("abc", parts))
    return rp.System(rp.series(a, rp.parallel(b, c)), **options)


@given(st.integers(0, 9999), st.integers(1, 2), st.booleans(), st.booleans())
def test_a_point_and_a_sweep_against_brute_force(seed, crews, priority, fail_while_down):
    rng = np.random.default_rng(seed)
    parts = [
        {
            "count": count,
            "needed": int(rng.integers(1, count + 1)),
            "failure_rate": 10 ** rng.uniform(-9, 0),
            "repair_rate": 10 ** rng.uniform(-1, 1),
            "standby": float(rng.choice([0, 0.3, 1])),
            "common_cause": float(rng.choice([0, 0.1, 1])) * (count > 1),
        }
        for count in (2, 1, 1)
    ]
    oracle = Plant(parts, (2, 0, (1, 1, 2)), crews, priority, fail_while_down)
    q = markov.generator(oracle.q - np.diag(oracle.q.diagonal()))
    down, frequency = markov.floats(markov.stationary(q)) @ oracle.fields
    mttf = float(markov.mean_time_to(q, ~oracle.up))
    order = "priority" if priority else "fifo"
    system = system_of(parts, crews=crews, repair_order=order, fail_while_down=fail_while_down)
    for x in (system, system.replace(a={"repair_rate": [parts[0]["repair_rate"]] * 9})):
        found = x.steady_state()
        close(found.unavailability, down, rtol=1e-13, atol=0)
        close(found.availability, 1 - down, rtol=0, atol=1e-15)
        close(found.failure_frequency, frequency, rtol=1e-13, atol=0)
        close(x.mttf(), mttf, rtol=1e-13, atol=0)


@pytest.mark.parametrize("name", ["failure_rate", "repair_rate"])
def test_points_that_the_kernel_declines_are_solved_too(name):
    values = [0.1, 0.0, 1e-200, 1e200, 2.0]
    pair = rp.Component("pair", count=2, failure_rate=1.0, repair_rate=1.0)
    system = rp.System(pair, crews=1)
    rates = {"failure_rate": 1.0, "repair_rate": 1.0} | {name: np.array(values, np.longdouble)}
    lam, mu = rates.values()
    exact = (2 * lam**2 / (mu**2 + 2 * lam * mu + 2 * lam**2)).astype(float)
    swept = system.replace(pair={name: values}).steady_state()
    singly = [system.replace(pair={name: x}).steady_state().unavailability for x in values]
    close(swept.unavailability, exact, rtol=1e-14, atol=0)
    close(singly, exact, rtol=1e-14, atol=0)


def test_a_replaced_component_cannot_take_anothers_name():
    system = system_of([{"failure_rate": x, "repair_rate": 1.0} for x in (0.1, 0.2, 0.3)], crews=1)
    for change in ({"name": "b"}, rp.Component("b", repair_rate=2.0)):
        with pytest.raises(ValueError, match="two different components"):
            system.replace(a=change)
    with pytest.raises(ValueError, match="failure_rate = -1"):
        system.replace(a={"failure_rate": -1.0})


def test_a_first_small_plant_compiles_one_kernel(tmp_path):
    code = """
    import repairable as rp
    a = rp.Component("a", count=3, needed=2, failure_rate=1e-3, repair_rate=0.05)
    b, c = (rp.Component(x, failure_rate=5e-4, repair_rate=0.02) for x in "bc")
    plant = rp.System(rp.series(a, rp.parallel(b, c)), crews=1)
    print(plant.mttf(), *plant.replace(a={"count": [3, 5]}).steady_state().unavailability)
    """
    interpreted = python(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert [x.name.split("-")[0] for x in tmp_path.rglob("*.nbc")] == [
        "models.system.small_chain.measures"
    ]
    no_budget = "import repairable_kernels.runtime.interpreter as x; x._seconds_left = 0"
    assert python(f"\n    {no_budget}{code}") == interpreted
