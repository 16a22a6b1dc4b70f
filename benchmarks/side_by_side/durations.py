"""Plants with general lives and repairs, beside RePyability and a NumPy embedded chain."""

import math

import numpy as np
from repyability import RepairableRBD
from scipy import special
from surpyval import LogNormal, Weibull

import repairable as rp
from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite import durations


def peer_availability(scale):
    life, repair = Weibull.from_params([scale, 2.5]), LogNormal.from_params([math.log(20), 1])
    units = {name: {"reliability": life, "repairability": repair} for name in "abc"}
    edges = [edge for name in units for edge in (("s", name), (name, "t"))]
    return RepairableRBD(edges, units, k={"t": 2}).point_availability(durations.TIMES)


def disks_by_numpy(rebuild, count=20, spares=3, rate=durations.DISK_FAILURE_RATE):
    """Solve the chain of the failed disks at the starts of rebuilds, for its mean time to loss."""
    failed = np.arange(1, spares + 1)
    working, more = count - failed[:, None], failed - failed[:, None]
    each = -math.expm1(-rate * rebuild)
    ends = special.comb(working, more) * each ** more.clip(0) * (1 - each) ** (working - more)
    # A rebuild spends in each state the chance of leaving it by a failure, over its failure rate.
    passed = special.bdtrc(more.clip(0), working, each) * (more >= 0)
    time = (passed / (rate * (count - failed))).sum(axis=1) + ends[:, 0] / (rate * count)
    moves = np.c_[ends[:, 1:], np.zeros(spares)]
    moves[:, 0] += ends[:, 0]
    # Elimination without subtractions keeps the digits of a rare loss.
    lost = passed[:, -1]
    for i in range(spares - 1, 0, -1):
        share = moves[:i, i] / (moves[i, :i].sum() + lost[i])
        moves[:i, :i] += np.outer(share, moves[i, :i])
        time[:i], lost[:i] = time[:i] + share * time[i], lost[:i] + share * lost[i]
    return 1 / (rate * count) + time[0] / lost[0]


def rows():
    yield Row(
        "2-out-of-3 Weibull units with lognormal repairs, 200 times",
        Side("repairable", durations.two_out_of_three),
        [Side("RePyability", lambda: peer_availability(1000))],
        target=10,
        reached=3,
        atol=1e-7,
    )
    yield Row(
        "The same at 1000 scales",
        Side("repairable", lambda: durations.two_out_of_three(durations.LIVES)[::100]),
        [
            Side(
                "RePyability", lambda: [peer_availability(x) for x in durations.SCALES[::100]], 0.01
            )
        ],
        target=50,
        reached=19,
        atol=1e-7,
    )
    yield Row(
        "17 of 20 disks and one crew, mttf at 1e4 fixed rebuild times",
        Side("repairable", durations.disks),
        [Side("NumPy", lambda: [disks_by_numpy(x) for x in durations.REBUILD_TIMES[:500]], 0.05)],
        target=100,
        reached=70,
        rtol=1e-9,
    )
    units, times = durations.distinct_units(), durations.TIMES
    yield Row(
        "200 distinct units at 200 times",
        Side("in one plant", lambda: rp.System(rp.k_out_of(190, *units)).transient(times)),
        [Side("one by one", lambda: [rp.System(x).transient(times) for x in units])],
        target=1,
        same_answer=False,
    )
