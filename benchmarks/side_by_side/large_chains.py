"""From `rp.Chain(generator)` to the answer, beside peers that only solve."""

import numpy as np

import repairable as rp
from benchmarks.side_by_side import peers
from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite import workloads


def _title(name, rates, question):
    return f"{name}, {rates.shape[0]:,} states, {question}"


def long_run_row(name, rates, reward, target, exact=None, direct=False, seconds=150, unsound=False):
    """The chance of the states that `reward` marks. Without an `exact` value, errors are against
    our own at tol=1e-13, where that is proved."""
    exact = rp.Chain(rates).mean(reward, tol=1e-13) if exact is None else exact
    sides = peers.storm_in_the_long_run(peers.storm_model(rates, reward), exact, seconds)
    if unsound:
        sides.sort(key=lambda side: "unsound" not in side.name)
    if direct:
        solve = peers.by_spsolve(rates, rp.Chain(rates).stationary().argmax())
        sides.insert(0, Side("scipy spsolve", lambda: solve() @ reward))
    ours = Side("repairable", lambda: rp.Chain(rates).mean(reward))
    return Row(_title(name, rates, "long run"), ours, sides, target, rtol=1e-10, exact=exact)


def transient_row(name, rates, reward, t, target):
    scipy = peers.by_expm_multiply(rates, t, reward)
    sides = [*peers.storm_over_time(peers.storm_model(rates, reward), f"R=? [I={t}]"), scipy]
    ours = Side("repairable", lambda: rp.Chain(rates).transient(t, reward))
    return Row(
        _title(name, rates, f"at time {t}"), ours, sides, target, rtol=1e-9, exact=scipy.run()
    )


def reached_row(name, rates, marked, t, target):
    sides = peers.storm_over_time(peers.storm_model(rates, marked), f'P=? [F<={t} "marked"]')
    ours = Side("repairable", lambda: rp.Chain(rates).prob_reached(t, marked))
    exact = rp.Chain(rates).prob_reached(t, marked, tol=1e-12)
    return Row(
        _title(name, rates, f"reached by time {t}"), ours, sides, target, rtol=1e-7, exact=exact
    )


def cumulative_row(name, rates, reward, t, target):
    """Storm gives no answer in minutes, so the peer is our own chance of reaching those states."""
    sides = [Side("our prob_reached", lambda: rp.Chain(rates).prob_reached(t, reward))]
    ours = Side("repairable", lambda: rp.Chain(rates).cumulative(t, reward))
    return Row(
        _title(name, rates, f"time spent by time {t}"), ours, sides, target, same_answer=False
    )


def _units_row(name, units, target):
    """The chance that the first two units are both down."""
    down = [rp.Chain(unit).stationary()[-1] for unit in units]
    marked = np.arange(3 ** len(units)) >= 8 * 3 ** (len(units) - 2)
    return long_run_row(
        name, workloads.independent_units(units), marked, target, np.prod(down[:2]), seconds=10
    )


def _tandem_row(c, target):
    chain = workloads.tandem(c)
    rates, jobs = chain.generator(), np.array([a + b for a, _, b in chain.states])
    rates.setdiag(0)
    rates.eliminate_zeros()
    return long_run_row(
        f"Tandem queue, c = {c}", rates, jobs > c + 2, target, direct=True, seconds=3
    )


def _weak_coupling_row():
    (rates, exact), (coupled, _) = map(workloads.weakly_coupled_blocks, (3e-11, 1e-3))
    return Row(
        _title("Five wide blocks coupled at 3e-11", rates, "long run"),
        Side("repairable", lambda: rp.Chain(rates).stationary()),
        [Side("ours, coupled at 1e-3", lambda: rp.Chain(coupled).stationary())],
        target=1 / 5,
        rtol=1e-10,
        exact=exact,
    )


def rows():
    rates, jobs = workloads.flow_line(6, 5)
    yield long_run_row("Flow line", rates, jobs > 20, target=1, seconds=10, unsound=True)
    yield transient_row("Flow line", rates, jobs, t=10, target=4)
    yield _units_row("Independent units", workloads.three_state_units(10), target=1.5)
    yield _units_row(
        "Units a billion times apart", workloads.three_state_units(9, True), target=0.1
    )
    yield _tandem_row(31, target=1.5)
    yield _tandem_row(127, target=2)
    yield _weak_coupling_row()
