"""The problems that both asv and the side-by-side run time."""

from functools import reduce

import numpy as np
from scipy import sparse, stats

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


AGING_SIZES = {"n": 20, "fails_at": 8, "life_ratio": 1.15, "repair_ratio": 0.85}
AGING_RATES = {
    "failure_rate": 0.05,
    "repair_rate": 1.0,
    "facility_failure_rate": 0.02,
    "facility_repair_rate": 1.0,
}
AGING_TIMES = np.linspace(10, 2000, 200)
INVERSION_TIMES = np.linspace(0.1, 20, 10**5)


def aging_curve(rates=AGING_RATES, method="auto"):
    model = rp.AgingFacilitySystem(**AGING_SIZES, **rates)
    return model.transient(AGING_TIMES, method, tol=1e-8).availability


def two_poles(s):
    return 1 / ((s + 1) * (s + 0.5))


def policies(points):
    """Table 1 of Zhang and Wu, varied."""
    rng = np.random.default_rng(1)
    ratios = {
        "life_ratio": rng.uniform(1.05, 1.25, points),
        "repair_ratio": rng.uniform(0.75, 0.95, points),
    }
    fixed = {"mean_repair": 1.0, "reward_rate": 60.0, "repair_cost_rate": 15.0}
    return varied({"mean_life": 50.0, "replacement_cost": 3000.0}, points) | ratios | fixed


def best_policy(arguments):
    return rp.DeterioratingSystem(**arguments).optimal_policy(max_failures=100)


def paper_profit(n, mu):
    """Section 6 of Wu, Tang, Yu and Jiang."""
    model = rp.VacationSystem(
        n=n,
        k=3,
        threshold=2,
        failure_rate=0.3,
        repair_rate=mu,
        vacation_rate=4.0,
        facility_failure_rate=0.4,
        facility_repair_rate=1.5,
    )
    return model.profit(
        revenue=300.0, operating_cost=50.0, repair_rate_cost=90.0, facility_cost=60.0
    )


def joint_optimum():
    return rp.maximize(paper_profit, integers={"n": range(4, 15)}, bounds={"mu": (1, 12)})


THREE_UNIT_RATES = (0.3, 0.5, 0.05)
THREE_UNIT_SCALES = {"weibull": 0.4, "lognormal": 0.6, "gamma": 1.0}


def three_unit(weibull, lognormal, gamma):
    return rp.ThreeUnitSystem(
        lifetimes=_EXPONENTIAL_LIVES,
        repair_times=(
            stats.weibull_min(0.7, scale=weibull),
            stats.lognorm(0.9, scale=lognormal),
            stats.gamma(2, scale=gamma),
        ),
    )


_EXPONENTIAL_LIVES = [stats.expon(scale=1 / rate) for rate in THREE_UNIT_RATES]


def vacation_rule(
    state, failure_rate, repair_rate, vacation_rate, facility_failure_rate, facility_repair_rate
):
    broken, phase = state
    if broken < 7:
        yield (broken + 1, phase), (12 - broken) * failure_rate
    if phase == "away" and broken >= 3:
        yield (broken, "busy"), vacation_rate
    if phase == "busy":
        yield (broken - 1, "busy" if broken > 1 else "away"), repair_rate
        yield (broken, "replacing"), facility_failure_rate
    if phase == "replacing":
        yield (broken, "busy"), facility_repair_rate


def rule_sweep(rates):
    return rp.Chain.from_rule((0, "away"), vacation_rule, **rates).mean(lambda state: state[0] == 7)


def tandem_rule(state, c):
    a, phase, b = state
    if a < c:
        yield (a + 1, phase, b), 4 * c
    if a > 0 and b < c:
        yield (a - 1, 1, b + 1), 1.8 if phase == 1 else 2
    if a > 0 and phase == 1:
        yield (a, 2, b), 0.2
    if b > 0:
        yield (a, phase, b - 1), 4


def tandem(c):
    return rp.Chain.from_rule((0, 1, 0), tandem_rule, c=c)


GRID = {
    "failure_rate": np.linspace(0.1, 1, 100),
    "repair_rate": np.linspace(2, 9, 200),
    "vacation_rate": np.linspace(1, 9, 500),
}
CURVE_GRID = {"failure_rate": np.linspace(0.03, 0.1, 80), "repair_rate": np.linspace(0.5, 2, 100)}


def over_grid(**axes):
    return vacation_sweep(RATES | axes)


def curves_over_grid(**axes):
    return aging_curve(AGING_RATES | axes)


def independent_units(units):
    """The rates of a chain whose state is a digit for each unit."""
    return reduce(lambda a, b: sparse.kronsum(b, a, "csr"), map(sparse.csr_array, units))


def three_state_units(count, stiff=False):
    """Up, worn and down. If `stiff`, every other unit is a billion times slower than the rest."""
    unit = np.array([[0, 0.05, 0], [0.5, 0, 0.1], [1.0, 0, 0]])
    return [
        unit * (1 + i / count) * ((1e3 if i % 2 else 1e-6) if stiff else 1) for i in range(count)
    ]


def flow_line(stations, room):
    """Jobs pass through stations with buffers; a full one blocks, and the last may send one
    back."""
    states = np.arange((room + 1) ** stations)
    step = (room + 1) ** np.arange(stations)
    jobs = states // step[:, None] % (room + 1)
    moves = [(jobs[0] < room, 1, 1.0), (jobs[-1] > 0, -step[-1], 1.3)]
    moves.append(((jobs[-1] > 0) & (jobs[0] < room), 1 - step[-1], 0.2))
    for i in range(stations - 1):
        moves.append(((jobs[i] > 0) & (jobs[i + 1] < room), step[i + 1] - step[i], 1.2 + 0.1 * i))
    parts = [(states[can], states[can] + by, np.full(can.sum(), rate)) for can, by, rate in moves]
    source, target, rate = map(np.concatenate, zip(*parts))
    return sparse.csr_array((rate, (source, target)), shape=(len(states),) * 2), jobs.sum(axis=0)


def weakly_coupled_blocks(coupling, blocks=5, size=6000):
    """Random graphs in a ring, each joined to the next by one transition each way.

    The rates are in detailed balance with random weights, whose distribution is returned too.
    """
    rng, states = np.random.default_rng(0), np.arange(blocks * size)
    first, weights = states // size * size, rng.uniform(0.5, 2, len(states))
    others = [first + (states + 1) % size, *(first + rng.integers(size, size=(2, len(states))))]
    doors = np.arange(blocks) * size
    source, target = np.r_[np.tile(states, 3), doors], np.r_[*others, np.roll(doors, 1) + 1]
    flow = rng.uniform(0.5, 2, len(source)) * (source != target)
    flow[-blocks:] *= coupling
    flows = sparse.csr_array((flow, (source, target)), shape=(len(states),) * 2)
    return sparse.csr_array(sparse.diags(1 / weights) @ (flows + flows.T)), weights / weights.sum()


def double_well(state, a, b):
    """A walk on 600 states that is held in two wells, and takes about 1e17 jumps to cross."""
    climbs = state // 150 % 2 == 0
    if state < 599:
        yield state + 1, a if climbs else b
    if state > 0:
        yield state - 1, b if climbs else a


def small_generator(states=22):
    rates = np.random.default_rng(0).random((states, states)) * (1 - np.eye(states))
    return rates - np.diag(rates.sum(axis=1))


def crew_rule(broken, lam, mu):
    if broken < 7:
        yield broken + 1, (12 - broken) * lam
    if broken > 0:
        yield broken - 1, min(broken, 2) * mu


def all_broken(broken):
    return broken == 7


ONE_UNIT = {
    "mean_life": 50.0,
    "mean_repair": 1.0,
    "life_ratio": 1.15,
    "repair_ratio": 0.85,
    "reward_rate": 60.0,
    "repair_cost_rate": 15.0,
    "replacement_cost": 3000.0,
}
SMALL_AGING = {"n": 6, "fails_at": 3, "replace_after": 10, "life_ratio": 1.15, "repair_ratio": 0.85}


def many_parameters(units, points=None):
    """A chain of 2 ** `units` states whose rates are made of 30 parameters, and its last state."""

    def rule(state, **rates):
        for i in range(units):
            first = i + units * (state >> i & 1)
            yield state ^ 1 << i, sum(rates[f"r{k}"] for k in range(first, 30, 2 * units))

    rates = {f"r{k}": 0.01 if k // units % 2 == 0 else 0.5 for k in range(30)}
    chain = rp.Chain.from_rule(0, rule, **(varied(rates, points) if points else rates))
    return chain, np.arange(2**units) == 2**units - 1


FLOW_LINE = """ctmc
const int room;
const double arrival = 1;
module first
    a : [0..room];
    [] a < room -> arrival : (a'=a+1);
    [ab] a > 0 -> 1.3 : (a'=a-1);
endmodule
module second
    b : [0..room];
    b_up : bool init true;
    [ab] b < room -> (b'=b+1);
    [bc] b > 0 & b_up -> 1.4 : (b'=b-1);
    [] b > 0 & b_up -> 0.02 : (b_up'=false);
    [] !b_up -> 0.5 : (b_up'=true);
endmodule
module third = second [b=c, b_up=c_up, ab=bc, bc=cd] endmodule
module fourth = second [b=d, b_up=d_up, ab=cd, bc=out] endmodule
label "blocked" = a = room;
"""


SEVEN = [(0.01 * (1 + i / 7), 0.5 + i / 10) for i in range(7)]


def six_out_of_seven():
    parts = (
        rp.Component(f"c{i}", failure_rate=lam, repair_rate=mu) for i, (lam, mu) in enumerate(SEVEN)
    )
    return rp.System(rp.k_out_of(6, *parts), crews=1).steady_state().unavailability


def two_out_of_three(hidden_failure_rate, test_interval):
    sensors = rp.Component(
        "sensors",
        count=3,
        needed=2,
        hidden_failure_rate=hidden_failure_rate,
        repair_rate=0.125,
        test_interval=test_interval,
    )
    return rp.System(sensors).steady_state().unavailability


def pumping_station():
    """The README's plant."""
    pumps = rp.Component("pumps", count=3, needed=2, failure_rate=1e-3, repair_rate=0.05)
    grid = rp.Component("grid", failure_rate=5e-4, repair_rate=0.02)
    diesel = rp.Component("diesel", failure_rate=7e-4, repair_rate=0.25)
    return rp.System(rp.series(pumps, rp.parallel(grid, diesel)), crews=1)


def wearing_pairs(count, crews):
    """Pairs in series, with Weibull lives and lognormal repairs."""
    repair = stats.lognorm(0.5, scale=10)
    parts = [
        rp.Component(f"c{i}", lifetime=stats.weibull_min(2, scale=1000 + i), repair_time=repair)
        for i in range(count)
    ]
    return rp.System(rp.series(*map(rp.parallel, parts[::2], parts[1::2])), crews)


def exponential_pairs(count, crews, scale=1.0):
    parts = [
        rp.Component(f"c{i}", failure_rate=scale / (1000 + i), repair_rate=0.1)
        for i in range(count)
    ]
    return rp.System(rp.series(*map(rp.parallel, parts[::2], parts[1::2])), crews)


def pairs_in_series(count, **options):
    parts = [
        rp.Component(f"c{i}", failure_rate=1e-4 * (0.8 + 0.4 * i / count), repair_rate=0.1)
        for i in range(count)
    ]
    return rp.System(rp.series(*map(rp.parallel, parts[::2], parts[1::2])), **options)
