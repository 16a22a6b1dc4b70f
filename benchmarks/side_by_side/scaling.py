"""Each kind of work against itself: at ten times the size, and with awkward input."""

import tracemalloc
from functools import partial

import numpy as np

import repairable as rp
from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite import workloads


def peak_bytes(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def against(work, run, usual, slowest):
    ours, peer = Side("this", run, read=type), Side("the usual case", usual, read=type)
    return Row(work, ours, [peer], target=1 / slowest, same_answer=False)


def qbd(levels):
    blocks = workloads.dense_qbd(levels, 16)
    return lambda: rp.Chain.from_blocks(*blocks).stationary()


def plant(points=10**5, **changes):
    arguments = workloads.SIZES | workloads.varied(workloads.RATES, points) | changes
    return lambda: rp.VacationSystem(**arguments).steady_state()


def varied(run, values, points):
    return partial(run, workloads.varied(values, points))


def rows():
    for work, size, make in [
        ("vacation points", 10**6, plant),
        ("vacation levels", 1000, lambda n: plant(n=n)),
        ("QBD levels", 2000, qbd),
        ("ageing points", 200, partial(varied, workloads.aging_curve, workloads.AGING_RATES)),
        ("policy points", 10**6, lambda n: partial(workloads.best_policy, workloads.policies(n))),
        ("rule points", 10**5, partial(varied, workloads.rule_sweep, workloads.RATES)),
    ]:
        large, small = make(10 * size), make(size)
        yield against(f"Ten times {size:,} {work}", large, small, slowest=15)
        print(f"  peak memory grows {peak_bytes(large) / peak_bytes(small):.1f}x")
    rng, usual = np.random.default_rng(0), plant(n=200)
    yield against(
        "n mixed from 8 to 392, against n = 200", plant(n=rng.integers(8, 393, 10**5)), usual, 3
    )
    faint = rng.uniform(1e-4, 2e-3, 10**5)
    yield against("Probabilities that underflow", plant(n=200, failure_rate=faint / 10), usual, 2)
    strided = {name: x[::2] for name, x in workloads.varied(workloads.RATES, 2 * 10**6).items()}
    yield against("Strided input", plant(10**6, **strided), plant(10**6), 2)
