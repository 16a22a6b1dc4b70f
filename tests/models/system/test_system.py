import pickle
from functools import reduce
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import repairable as rp
from oracles import plant as oracle
from support import close


def unit(name, lam, mu=0.1, **options):
    return rp.Component(str(name), failure_rate=lam, repair_rate=mu, **options)


PUMPS = unit("pumps", 1e-3, 0.05, count=3, needed=2, standby=0.2, common_cause=0.05)
STATION = rp.series(
    PUMPS, unit("valve", 2e-4), rp.parallel(unit("grid", 5e-4, 0.02), unit("diesel", 7e-4, 0.25))
)
SENSOR = {
    "failure_rate": 3e-6,
    "hidden_failure_rate": 2e-6,
    "repair_rate": 0.125,
    "test_interval": 8760,
}


def measures(result):
    return [result.unavailability, result.failure_frequency]


@pytest.mark.parametrize(
    ("options", "values", "birnbaum", "criticality"),
    [
        (
            {},
            [
                0.003679695769249705,
                0.00034509660634780257,
                2934.5806327516843,
                0.0036603248035779103,
                0.03159010115011135,
            ],
            [0.9979360259507644, 0.998312944839212, 0.00278209697717674, 0.024302150250111808],
            [0.4390911154982062, 0.5415231946927515, 0.01844066142658718, 0.01844066142658718],
        ),
        (
            {"crews": 1},
            [
                0.007187210521546,
                0.00034726395679082896,
                2902.567924214929,
                0.006364625991295002,
                0.0316844683812159,
            ],
            [0.9967022711242628, 0.9952106465242935, 0.004196037526445221, 0.02430052398337603],
            [0.5411670681064601, 0.3336283303029902, 0.11429669689788105, 0.11429669689788105],
        ),
        (
            {"crews": 1, "repair_order": "priority"},
            [
                0.0068906903249300825,
                0.00034443017703661845,
                2925.4473560823762,
                0.006303331160263976,
                0.03162522524737241,
            ],
            [0.996665249337429, 0.9953634605555657, 0.004515620132761043, 0.02581051283255731],
            [0.5160498432927508, 0.3271299063230854, 0.1502357632633427, 0.1502357632633427],
        ),
        (
            {"crews": 2, "fail_while_down": False},
            [
                0.003871796746501635,
                0.0003448357749930746,
                2934.5806327516843,
                0.00384226391365347,
                0.03159010115011136,
            ],
            [0.997928402482765, 0.9981232886116711, 0.002788409907778269, 0.02420203070456248],
            [0.46495189368950307, 0.5152866973132022, 0.01976140899729467, 0.01976140899729467],
        ),
    ],
)
def test_a_pumping_station(options, values, birnbaum, criticality):
    system = pickle.loads(pickle.dumps(rp.System(STATION, **options)))
    assert system == rp.System(STATION, **options) and system.steady_state().error == 0
    close([*measures(system.steady_state()), system.mttf()], values[:3], rtol=1e-12, atol=0)
    close(
        [system.transient(100).unavailability, system.unreliability(100)],
        values[3:],
        rtol=1e-8,
        atol=0,
    )
    close(
        [list(x.values()) for x in system.importance().to_dict().values()],
        [birnbaum, criticality],
        rtol=1e-12,
        atol=0,
    )
    close(system.chain().mean(lambda state: not state.up), values[0], rtol=1e-12, atol=0)
    simulated = system.simulate(2e5, 60, seed=1)
    assert np.all(
        abs(np.subtract(measures(simulated), values[:2]))
        < 4 * np.array(measures(simulated.standard_error))
    )


@pytest.mark.parametrize(
    ("options", "values"),
    [
        ({"count": 1, "needed": 1}, [0.008748231977598848, 4.956258840112108e-06]),
        ({"count": 2, "needed": 1}, [0.00010152638285959467, 8.64670559473933e-08]),
        ({"count": 3, "needed": 2}, [0.00030192887179776964, 2.563951305081654e-07]),
        ({"count": 3, "needed": 1}, [1.3251383923820277e-06, 1.5030186670083536e-09]),
        (
            {"count": 3, "needed": 2, "common_cause": 0.05, "hidden_common_cause": 0.1},
            [0.0011226654606781394, 5.646427070242823e-07],
        ),
    ],
)
def test_proof_tested_sensors(options, values):
    system = rp.System(rp.Component("sensors", **SENSOR, **options))
    close(measures(system.steady_state()), values, rtol=1e-8, atol=0)
    close(system.chain().mean(lambda state: not state.up), values[0], rtol=1e-8, atol=0)


def test_staggered_tests():
    pair = rp.parallel(rp.Component("a", **SENSOR), rp.Component("b", **SENSOR, test_offset=4380))
    close(
        measures(rp.System(pair, crews=1).steady_state()),
        [6.396704436477454e-05, 8.684266239015694e-08],
        rtol=1e-8,
        atol=0,
    )
    with pytest.raises(ValueError, match="common period"):
        rp.System(pair, crews=1).replace(b={"test_interval": 1000 * np.pi}).steady_state(
            method="exact"
        )


def test_a_bridge_at_1e_15():
    a, b, c, d, e = (unit(i, i * 1e-9) for i in range(1, 6))
    system = rp.System(
        rp.parallel(rp.series(a, b), rp.series(c, d), rp.series(a, e, d), rp.series(c, e, b)),
        crews=1,
    )
    close(
        [*measures(system.steady_state()), system.mttf()],
        [2.2000005999999386e-15, 2.2000003899999196e-16, 4545453863636728.0],
        rtol=1e-12,
        atol=0,
    )
    close(
        list(system.importance().birnbaum.values()),
        [
            3.000000669999917e-08,
            4.000000579999943e-08,
            1.0000003299999775e-08,
            2.0000003199999793e-08,
            1.9999999999999662e-15,
        ],
        rtol=1e-12,
        atol=0,
    )


def built(structure, parts):
    if isinstance(structure, int):
        return parts[structure]
    return rp.k_out_of(structure[0], *(built(x, parts) for x in structure[1:]))


@given(st.integers(0, 10**6))
@settings(max_examples=30)
def test_any_small_plant_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    parts = [
        {
            "count": count,
            "needed": int(rng.integers(1, count + 1)),
            "failure_rate": rng.uniform(0.02, 0.2),
            "repair_rate": rng.uniform(0.8, 3),
            "standby": rng.choice([0, 0.3, 1]),
            "common_cause": rng.choice([0, 0.2]) * (count > 1),
        }
        for count in rng.permutation([2, 1, 1]).tolist()
    ]
    for part in parts[: rng.integers(4)]:
        part.update(
            hidden_failure_rate=0.1,
            test_interval=int(rng.integers(2, 4)),
            test_offset=int(rng.integers(5)),
        )
    structure = (int(rng.integers(1, 4)), 0, (int(rng.integers(1, 3)), 1, 2), int(rng.integers(3)))
    crews, priority, fails = (
        int(rng.choice([1, 2, 9, 9])),
        bool(rng.integers(2)),
        bool(rng.integers(3)),
    )
    exact = oracle.Plant(parts, structure, crews, priority, fails)
    components = [rp.Component(str(i), **x) for i, x in enumerate(parts)]
    system = rp.System(
        built(structure, components), crews, "priority" if priority else "fifo", fails
    )
    for found, expected in zip((system.transient(7), system.cumulative(7)), exact.course(7)):
        close(measures(found), expected, rtol=1e-8, atol=0)
    close(system.unreliability(7), exact.course(7, stop=True)[0][0], rtol=1e-8, atol=0)
    late = exact.course(126)[1]
    close(measures(system.cumulative(126)), late, rtol=1e-8, atol=0)
    close(measures(system.steady_state()), (late - exact.course(120)[1]) / 6, rtol=1e-8, atol=0)
    field, name, step = ("unavailability", "failure_frequency")[seed % 2], str(seed % 3), 1e-5
    if len(exact.states) < 70 or "test_interval" not in parts[0]:
        for rate, slope in system.gradient(field)[name].items():
            around = system.replace(
                **{name: {rate: parts[seed % 3][rate] + np.array([-step, step])}}
            )
            close(
                slope, np.diff(around.steady_state()[field])[0] / (2 * step), rtol=1e-6, atol=1e-9
            )


@given(st.integers(0, 10**6))
def test_any_structure_of_independent_parts_keeps_its_digits(seed):
    rng = np.random.default_rng(seed)

    def structure(depth):
        count = int(rng.integers(2, 4))
        parts = [
            structure(depth - 1) if depth and rng.random() < 0.6 else int(rng.integers(8))
            for _ in range(count)
        ]
        return (int(rng.integers(1, count + 1)), *parts)

    shape, odds = structure(2), 10 ** rng.uniform(-14, 0, 8)
    system = rp.System(built(shape, [unit(i, x, 1.0) for i, x in enumerate(odds)]))
    states = np.array(list(product([True, False], repeat=8)))
    chances = np.where(states, 1, odds).prod(axis=1) / np.prod(1 + odds)
    close(
        system.steady_state().unavailability,
        chances[~oracle.works(shape, states.T)].sum(),
        rtol=1e-13,
        atol=0,
    )
    for name, birnbaum in system.importance().birnbaum.items():
        own = np.arange(8) == int(name)
        critical = oracle.works(shape, (states | own).T) & ~oracle.works(shape, (states & ~own).T)
        close(birnbaum, chances[critical].sum(), rtol=1e-13, atol=0)


def test_a_thousand_components():
    power, q = unit("power", 1e-9), 1e-3 / 1.001
    pairs = [rp.parallel(unit(f"a{i}", 1e-4), unit(f"b{i}", 1e-4)) for i in range(500)]
    system = rp.System(reduce(rp.series, pairs))
    close(
        system.steady_state().unavailability, -np.expm1(500 * np.log1p(-q * q)), rtol=1e-12, atol=0
    )
    shared = rp.System(rp.k_out_of(998, *(rp.series(unit(i, 1e-4), power) for i in range(1000))))
    close(
        shared.steady_state().unavailability,
        (1e-8 + stats.binom.sf(2, 1000, q)) / (1 + 1e-8),
        rtol=1e-11,
        atol=0,
    )
    few = rp.System(rp.series(*pairs[:7]))
    chain = few.chain()
    close(few.mttf(), chain.mean_time_to(lambda state: not state.up), rtol=1e-8, atol=0)


@pytest.mark.parametrize("order", ["priority", "fifo"])
def test_truncation_bounds_its_error(order):
    parts = [unit(i, 1e-4, 0.1) for i in range(24)]
    distinct = rp.System(rp.k_out_of(23, *parts), crews=2, repair_order=order)
    counted = rp.System(unit("all", 1e-4, 0.1, count=24, needed=23), crews=2)
    for tol in (1e-2, 1e-4):
        found, exact = distinct.steady_state(tol), counted.steady_state().unavailability
        assert abs(found.unavailability - exact) <= found.error <= tol * exact and found.error > 0
    close(distinct.mttf(), counted.mttf(), rtol=1e-6, atol=0)
    close(
        distinct.transient(0.5).unavailability,
        counted.transient(0.5).unavailability,
        rtol=1e-6,
        atol=0,
    )
    rp.set_limits(states=3000)
    with pytest.warns(rp.AccuracyWarning, match="cut off"):
        found = distinct.steady_state()
    assert abs(found.unavailability - exact) <= found.error


def test_one_component_is_the_textbook_system():
    rates = {"failure_rate": np.array([1e-4, 0.6]), "repair_rate": 4.5}
    system = rp.System(
        rp.Component("x", count=[[9], [12]], needed=6, **rates), crews=1, fail_while_down=False
    )
    textbook = rp.VacationSystem(n=[[9], [12]], k=6, **rates)
    close(measures(system.steady_state()), measures(textbook.steady_state()), rtol=1e-13, atol=0)
    close(system.mttf(), textbook.mttf(), rtol=1e-13, atol=0)
    close(system.reliability([1, np.inf]), textbook.reliability([1, np.inf]), rtol=1e-9, atol=0)


def test_everything_broadcasts():
    counts, crews, intervals = np.ix_([1, 2, 3], [1, 2], [4380.0, 8760.0, 9000.0])
    sensors = rp.Component(
        "sensors", **SENSOR | {"test_interval": intervals}, count=counts, needed=2, on_invalid="nan"
    )
    system = rp.System(rp.series(sensors, unit("logic", 1e-7)), crews=crews)
    one = system.replace(sensors={"count": 3, "test_interval": 9000.0}, crews=1)
    for ask in (
        lambda x: x.steady_state().unavailability,
        lambda x: x.mttf(),
        lambda x: x.cumulative(1e6).failure_frequency,
    ):
        found = ask(system)
        assert found.shape == (3, 2, 3) and np.isnan(found[0]).all()
        close(found[2, 0, 2], ask(one), rtol=1e-9, atol=0)
    close(one.reliability(np.linspace(0, 6e7, 6001)).mean() * 6e7, one.mttf(), rtol=2e-3, atol=0)


def test_general_durations():
    life, repair = stats.weibull_min(2, scale=50), stats.lognorm(0.5, scale=4)
    general = rp.System(rp.Component("x", count=3, needed=2, lifetime=life, repair_time=repair))
    by_means = general.replace(
        x={"failure_rate": 1 / life.mean(), "repair_rate": 1 / repair.mean()}
    )
    close(measures(general.steady_state()), measures(by_means.steady_state()), rtol=1e-13, atol=0)
    for ask in (
        general.mttf,
        general.replace(crews=1).steady_state,
        general.replace(x={"standby": 0}).steady_state,
    ):
        with pytest.raises(ValueError, match="method='sampling'"):
            ask(method="exact")
    mixed = rp.PhaseType([0.3, 0.7], [[-0.1, 0.05], [0, -0.02]])
    phased = rp.series(
        rp.Component(
            "x",
            count=2,
            standby=0.3,
            lifetime=stats.erlang(2, scale=9),
            repair_time=stats.erlang(3, scale=2),
        ),
        rp.Component(
            "y", lifetime=mixed, repair_rate=0.5, hidden_failure_rate=0.01, test_interval=20
        ),
    )
    for system in (
        general,
        rp.System(phased, 1),
        rp.System(phased, 1, "priority", False),
        rp.System(phased),
    ):
        exact, simulated = system.steady_state(), system.simulate(1e5, 40, seed=0)
        assert np.all(
            abs(np.subtract(measures(simulated), measures(exact)))
            < 4 * np.array(measures(simulated.standard_error))
        )


def test_rates_of_zero_and_infinity():
    system = rp.System(rp.parallel(unit("a", [0, 1, 1], [1, 0, np.inf]), unit("b", 1, 1)))
    for crews in (None, 1):
        close(
            system.replace(crews=crews).steady_state().unavailability,
            [0, 1, 0.25] if crews else [0, 0.5, 0],
            rtol=1e-14,
            atol=1e-50,
        )
    assert system.mttf()[0] == np.inf


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: rp.System(rp.series(unit("a", 1), unit("a", 2))),
            "two different components have the name 'a'",
        ),
        (
            lambda: unit("a", 1, count=2, needed=3),
            "'a': needed = 3, count = 2: needed must not exceed count",
        ),
        (lambda: unit("a", 1, hidden_failure_rate=1), "need a finite test_interval"),
        (lambda: unit("a", 1, hidden_failure_rate=1, test_interval=0), "test_interval = 0"),
        (
            lambda: unit("a", 1, hidden_failure_rate=1, test_interval=np.inf),
            "need a finite test_interval",
        ),
        (lambda: rp.Component("a", failure_rate=1), "repair_rate"),
        (lambda: rp.k_out_of(3, PUMPS, PUMPS), "k = 3"),
        (lambda: rp.series([PUMPS]), "unpack a list"),
        (lambda: rp.System(STATION).replace(pump={"count": 4}), "pump is not an argument"),
        (lambda: rp.System(STATION, crews=0), "crews = 0"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_the_bar_chart(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    ax = rp.System(STATION).importance().plot()
    assert [x.get_text() for x in ax.get_yticklabels()][-2:] == ["pumps", "valve"]
