"""What results offer beside their fields: tables, mean times, totals and single runs."""

import pickle

import numpy as np
import pytest
from scipy import stats

import repairable as rp
from support import close

RATES = np.array([0.1, 0.2, 0.4])


def plant():
    pump = rp.Component("pump", mean_life=1 / RATES, repair_rate=1, capacity=2)
    return rp.System(rp.series(pump, rp.Component("valve", failure_rate=0, repair_rate=1)))


MODELS = {
    "pump mean_life": plant,
    "failure_rate": lambda: rp.VacationSystem(n=2, k=1, failure_rate=RATES, repair_rate=1),
    "lifetimes[0] scale": lambda: rp.ThreeUnitSystem(
        lifetimes=[stats.expon(scale=x) for x in (1 / RATES, 5, 9)], repair_times=[1.0] * 3
    ),
}


@pytest.mark.parametrize("label", MODELS)
def test_tables_are_labelled_and_keep_their_labels_in_a_pickle(label):
    model = MODELS[label]()
    steady, totals = pickle.loads(
        pickle.dumps((model.steady_state(), model.cumulative([1.5, 4.5])))
    )
    assert steady.to_frame().index.name == label
    close(steady.to_frame().availability, steady.availability, rtol=0, atol=0)
    table = totals.to_frame()
    assert table.index.names == [label, "t"]
    close(table.downtime.xs(4.5, level="t"), totals.unavailability[:, 1], rtol=0, atol=0)
    assert totals.uptime is totals.availability and totals["failures"] is totals.failure_frequency
    assert "downtime=" in repr(totals) and "unavailability" in totals.to_dict()
    assert not hasattr(model.transient(1.5), "uptime") and not hasattr(totals, "mean_up_time")
    close(
        steady.mean_up_time + steady.mean_down_time,
        1 / steady.failure_frequency,
        rtol=1e-12,
        atol=0,
    )
    assert len(model.simulate(5, 4, 0).to_frame().standard_error_availability) == 3


def test_mean_times():
    found = plant().steady_state()
    close([found.mean_up_time, found.mean_down_time], [1 / RATES, np.ones(3)], rtol=1e-13, atol=0)
    never = plant().replace(pump={"failure_rate": 0.0}).steady_state()
    assert (never.mean_up_time, never.mean_down_time) == (np.inf, 0)


def test_tables_by_component():
    table = plant().importance([1, 2]).to_frame()
    assert table.index.names == ["pump mean_life", "t", "component"] and len(table) == 12
    repairs = plant().by_component().to_frame().repair_frequency.xs("pump", level="component")
    close(repairs, RATES / (1 + RATES), rtol=1e-13, atol=0)


def test_results_of_one_point_are_one_row():
    best = rp.minimize(lambda a: (a - 2) ** 2, {"a": range(5)})
    assert best.to_frame().x_a.tolist() == [2]
    fit = rp.fit_geometric_process(1 + np.random.default_rng(0).random(30))
    search = rp.parabolic_search(lambda x: -((x - 1) ** 2), [0, 0.5, 3])
    assert len(fit.to_frame()) == len(search.to_frame()) == 1


def test_totals_and_output_are_drawn():
    matplotlib = pytest.importorskip("matplotlib.figure")
    totals = plant().cumulative([1, 2]).plot(matplotlib.Figure().subplots())
    assert totals.get_ylabel() == "uptime"
    (line, *_) = plant().output().plot(matplotlib.Figure().subplots()).lines
    close(line.get_ydata(), [1 / 11, 1, 1], rtol=1e-13, atol=0)


def test_single_runs():
    plain, found = (plant().simulate(0.3, 1000, 0, per_run=x) for x in (False, True))
    each = pickle.loads(pickle.dumps(found)).per_run
    assert found.standard_error.to_frame().index.equals(found.to_frame().index)
    assert each.availability.shape == (3, 1000) and each.availability.max() == 1
    close(each.unavailability.mean(axis=-1), plain.unavailability, rtol=1e-12, atol=0)
    close(
        found.standard_error.unavailability, plain.standard_error.unavailability, rtol=1e-10, atol=0
    )
    close((each.failure_frequency == 0).mean(axis=-1), np.exp(-0.3 * RATES), rtol=0, atol=0.03)
    with pytest.raises(AttributeError, match="per_run=True"):
        _ = plain.per_run


def test_a_states_counts_are_read_by_name():
    chain = pickle.loads(pickle.dumps(plant().chain()))
    close(chain.mean(lambda state: state.failed["pump"]), RATES / (1 + RATES), rtol=1e-13, atol=0)
    assert chain.states[0].failed == (0, 0)
    with pytest.raises(KeyError, match="pump"):
        chain.states[0].failed["pumps"]
