"""Every public call, on a small problem and on a large one. `make compare` times these.

A small problem is one point, as an optimiser asks for it. A large one is a sweep or a large chain
that takes some tens of milliseconds.
"""

import sys
import tempfile
from contextlib import suppress
from functools import partial
from operator import attrgetter
from pathlib import Path

import numpy as np
from scipy import stats

import repairable as rp
import repairable.jit

from . import workloads

TIMES = np.linspace(1, 50, 20)
CALLS = {}


def _values(values, points):
    return workloads.varied(values, points) if points > 1 else values


def _vacation(points):
    return rp.VacationSystem(**workloads.SIZES, **_values(workloads.RATES, points))


def _aging(points):
    return rp.AgingFacilitySystem(**workloads.SMALL_AGING, **_values(workloads.AGING_RATES, points))


def _three_unit(points):
    return workloads.three_unit(**_values(workloads.THREE_UNIT_SCALES, points))


def _exponential_three_unit(points):
    scale = _values({"scale": 1.0}, points)["scale"]
    times = [stats.expon(scale=x * scale) for x in (9, 8, 70, 1, 2, 3)]
    return rp.ThreeUnitSystem(lifetimes=times[:3], repair_times=times[3:])


def _unit(points):
    return rp.DeterioratingSystem(**workloads.ONE_UNIT | _values({"mean_life": 50.0}, points))


def _weibull_unit(points):
    times = {
        "lifetime": stats.weibull_min(2, **_values({"scale": 50.0}, points)),
        "repair_time": stats.expon(**_values({"scale": 1.0}, points)),
    }
    return _unit(1).replace(mean_life=None, mean_repair=None, **times)


def _plant(points):
    return workloads.pumping_station().replace(pumps=_values({"repair_rate": 0.05}, points))


def _rule(points):
    return rp.Chain.from_rule(0, workloads.crew_rule, **_values({"lam": 0.1, "mu": 2.0}, points))


def _periodic(points):
    return _rule(points).every(5.0, lambda broken: 0)


def _erlang(stages):
    return rp.PhaseType(np.eye(stages)[0], np.eye(stages, k=1) - np.eye(stages))


def _add(kind, make, points, **calls):
    """Add a row for each of a model's methods, given its arguments."""

    def prepare(method, arguments, large):
        named = arguments if isinstance(arguments, dict) else {}
        listed = () if named else arguments
        return partial(getattr(make(points if large else 1), method), *listed, **named)

    for method, arguments in calls.items():
        CALLS[f"{kind}.{method}"] = partial(prepare, method, arguments)


def _row(name):
    """Add a row whose function prepares the call, given whether it is to be large."""
    return partial(CALLS.__setitem__, name)


_OVER_TIME = dict.fromkeys(["transient", "cumulative", "reliability", "unreliability"], (TIMES,))
_SIMULATE = {"simulate": (100.0, 8, 0)}
_COSTS = {"reward_rate": 60.0, "repair_cost_rate": 15.0, "replacement_cost": 300.0}
_DOWN = workloads.all_broken

_add("VacationSystem", _vacation, 10**6, steady_state=(), mttf=(), profit={"revenue": 300.0})
_add("VacationSystem", _vacation, 10**5, gradient=("unavailability",), replace={"k": 5})
_add("VacationSystem", _vacation, 10**4, state_probabilities=(), arrival_probabilities=())
_add("VacationSystem", _vacation, 300, **_OVER_TIME, transform=([1, 2j + 1],), chain=())
_add("VacationSystem", _vacation, 100, waiting_time_cdf=(TIMES,), **_SIMULATE)
_add("AgingFacilitySystem", _aging, 10**5, steady_state=(), replace={"fails_at": 2})
_add("AgingFacilitySystem", _aging, 3000, mttf=(), facility_mttf=(), gradient=("unavailability",))
_add("AgingFacilitySystem", _aging, 3000, calendar_cost_rate=_COSTS, facility_policy=_COSTS)
_add("AgingFacilitySystem", _aging, 300, mean_busy_period=(), busy_period_cdf=(TIMES,), chain=())
_add("AgingFacilitySystem", _aging, 100, **_OVER_TIME, **_SIMULATE, transform=([1, 2j + 1],))
_add("AgingFacilitySystem", _aging, 30, facility_reliability=(TIMES,), state_probabilities=(5.0,))
_add("AgingFacilitySystem", _aging, 30, mean_waiting_time=(5.0,), waiting_time_cdf=(TIMES, 5.0))
_add("ThreeUnitSystem", _three_unit, 200, steady_state=(), mttf=(), **_SIMULATE)
_add("ThreeUnitSystem", _three_unit, 4, **_OVER_TIME, transform=([1, 2j + 1],))
_add("ThreeUnitSystem", _exponential_three_unit, 1000, chain=(), replace={"on_invalid": "nan"})
_add("DeterioratingSystem", _unit, 10**6, optimal_policy=(), profit_rate=(8,), cost_rate=(8,))
_add("DeterioratingSystem", _unit, 10**6, stopping_ratio=(8,), replace={"mean_repair": 2.0})
_add("DeterioratingSystem", _unit, 10**6, mean_nth_life=(3,), mean_nth_repair=(3,))
_add("DeterioratingSystem", _weibull_unit, 10**4, nth_life_cdf=(3, 9.0), nth_repair_cdf=(3, 1.0))
_add("DeterioratingSystem", _unit, 1000, simulate=(8, 100, 0))
_add("System", _plant, 10**4, steady_state=(), mttf=(), importance=(), replace={"crews": 2})
_add("System", _plant, 100, **_OVER_TIME, gradient=("unavailability",), chain=())
_add("System", _plant, 100, simulate=(1e5, 8, 0))
_add("System", _plant, 10**4, cost_rate=(50.0,), by_component=(), output=())
_add("Chain", _rule, 10**5, stationary=(), mean=(_DOWN,), mean_time_to=(_DOWN,))
_add("Chain", _rule, 10**5, absorption_probabilities=(), replace={"mu": 3.0}, generator=())
_add("Chain", _rule, 10**4, gradient=("mean", _DOWN), every=(5.0, abs))
_add("Chain", _rule, 1000, transient=(TIMES,), cumulative=(TIMES, _DOWN))
_add("Chain", _rule, 1000, prob_reached=(TIMES, _DOWN))
_add("PeriodicChain", _periodic, 1000, mean=(_DOWN,), mean_time_to=(_DOWN,), every=(7.0, abs))
_add("PeriodicChain", _periodic, 100, transient=(TIMES,), cumulative=(TIMES, _DOWN))
_add("PeriodicChain", _periodic, 100, prob_reached=(TIMES, _DOWN), replace={"mu": 3.0})
_add("PhaseType", lambda size: _erlang(2 * size), 50, cdf=(TIMES,), sf=(TIMES,), mean=())
_add("PhaseType", lambda size: _erlang(2 * size), 50, replace=())


@_row("Chain")
def _(large):
    generator = workloads.flow_line(5, 5)[0] if large else workloads.small_generator()
    return lambda: rp.Chain(generator).stationary()


@_row("Chain.from_blocks")
def _(large):
    blocks = workloads.dense_qbd(*((2000, 16) if large else (100, 4)))
    return lambda: rp.Chain.from_blocks(*blocks).stationary()


@_row("Chain.from_rule")
def _(large):
    return lambda: workloads.tandem(31 if large else 2).stationary()


@_row("System")
def _(large):
    return lambda: workloads.pairs_in_series(1000 if large else 4).steady_state()


@_row("Component.replace")
def _(large):
    pump = rp.Component("pump", failure_rate=1e-3, repair_rate=0.05)
    return partial(pump.replace, **_values({"repair_rate": 0.06}, 10**6 if large else 1))


def _prism_file():
    folder = tempfile.TemporaryDirectory()
    Path(folder.name, "line.prism").write_text(workloads.FLOW_LINE)
    Path(folder.name, "line.props").write_text('S=? ["blocked"];\nP=? [F<=9 "blocked"];\n')
    return lambda suffix: Path(folder.name, f"line.{suffix}")


@_row("read_prism")
def _(large):
    path = _prism_file()
    return lambda: rp.read_prism(path("prism"), {"room": 9 if large else 1})


@_row("PrismChain.check")
def _(large):
    path = _prism_file()
    chain = rp.read_prism(path("prism"), {"room": 5 if large else 1})
    return partial(chain.check, 'S=? ["blocked"]')


@_row("PrismChain.check_file")
def _(large):
    path = _prism_file()
    chain = rp.read_prism(path("prism"), {"room": 5 if large else 1})
    return lambda: chain.check_file(path("props"))


@_row("maximize")
def _(large):
    sizes = range(4, 100 if large else 15)
    return partial(rp.maximize, workloads.paper_profit, {"n": sizes}, {"mu": (1, 12)})


@_row("minimize")
def _(large):
    bounds = dict.fromkeys("xy" if large else "x", (-3, 3))
    return partial(rp.minimize, lambda x, y=0: (x - 1) ** 2 + (x - y) ** 2, bounds=bounds)


@_row("parabolic_search")
def _(large):
    profit = partial(workloads.paper_profit, 1000 if large else 8)
    return partial(rp.parabolic_search, profit, [1, 4, 12])


@_row("invert_laplace")
def _(large):
    times = workloads.INVERSION_TIMES[::50] if large else 1.0
    return partial(rp.invert_laplace, workloads.two_poles, times)


@_row("fit_geometric_process")
def _(large):
    count = 10**4 if large else 20
    lives = np.random.default_rng(0).exponential(size=count) * np.geomspace(2, 1, count)
    return partial(rp.fit_geometric_process, lives)


@_row("sweep")
def _(large):
    axes = {name: x[:: 3 if large else 50] for name, x in workloads.GRID.items()}
    return partial(rp.sweep, workloads.over_grid, axes)


@_row("jit.vacation_steady_state")
def _(large):
    return partial(rp.jit.vacation_steady_state, 1e5 if large else 12.0, 6.0, 1e-5, 4.5)


@_row("jit.vacation_mttf")
def _(large):
    return partial(rp.jit.vacation_mttf, 1e5 if large else 12.0, 6.0, 0.6, 4.5)


def _exists(call):
    """Say whether the commit that is being timed has this call."""
    with suppress(AttributeError):
        return attrgetter(call)(rp) is not None
    return False


# The server of asv forks for each row. Loading the kernels in it spares each fork a few seconds.
if "run_server" in sys.argv:
    for _call in filter(_exists, CALLS):
        with suppress(Exception):  # its own row reports that
            CALLS[_call](False)()


class PublicCalls:
    params = (sorted(CALLS), ("small", "large"))
    param_names = ("call", "size")
    rounds, repeat, sample_time, warmup_time = 3, (3, 8, 0.1), 0.004, 0.02

    def setup(self, call, size):
        if not _exists(call):
            raise NotImplementedError("this commit has no such call")  # asv's way to skip
        # asv sets up again for each sample, but the first calls in a fork are slow.
        if not hasattr(self, "call"):
            self.call = CALLS[call](size == "large")
            self.call()

    def time_call(self, call, size):
        self.call()
