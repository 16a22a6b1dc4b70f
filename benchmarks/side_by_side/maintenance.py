"""The best age of replacement beside ReLife, and a power system's output beside RePyability."""

import numpy as np
from relife.lifetime_models import Weibull
from relife.policies import AgeReplacementPolicy
from repyability import RepairableRBD
from surpyval import Exponential

from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite import maintenance

POLICY = AgeReplacementPolicy(Weibull(maintenance.SHAPE, maintenance.RATE))


def peers_ages(repair_costs):
    planned = np.full(np.shape(repair_costs), 3.0)
    return POLICY.compute_optimal_ar(maintenance.DISCOUNT_RATE, cf=repair_costs, cp=planned)


def peers_loss_of_load():
    units, capacities = {}, {}
    for count, mw, *means in maintenance.RTS:
        life, repair = (Exponential.from_params([1 / x]) for x in means)
        for name in (f"{mw} MW {i}" for i in range(count)):
            units[name], capacities[name] = {"reliability": life, "repairability": repair}, mw
    edges = [edge for name in units for edge in (("s", name), (name, "t"))]
    return 1 - RepairableRBD(edges, units, capacity=capacities).capacity_distribution().meets(2850)


def rows():
    yield Row(
        "The best discounted age of replacement, for 1000 sets of costs",
        Side("repairable", maintenance.best_ages),
        [Side("ReLife", lambda: peers_ages(maintenance.REPAIR_COSTS), read=np.ravel)],
        target=5,
        rtol=1e-5,
    )
    yield Row(
        "The same for one set",
        Side("repairable", lambda: maintenance.best_ages(np.array([11.0]))),
        [
            Side("ReLife", lambda: peers_ages(11.0), read=np.ravel),
            Side("repairable, by rp.minimize", maintenance.best_age),
        ],
        target=10,
        rtol=1e-5,
    )
    yield Row(
        "The output of IEEE RTS-79",
        Side("repairable", maintenance.loss_of_load),
        [Side("RePyability", peers_loss_of_load)],
        target=20,
        rtol=1e-10,
    )
