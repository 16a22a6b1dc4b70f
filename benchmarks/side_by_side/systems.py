"""Plants of components, beside RePyability."""

import numpy as np
from repyability import RepairableRBD
from surpyval import Exponential

from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite import workloads
from repairable.models._system.chains import exponential


def k_out_of(k, rates, crews=None, **more):
    parts = {
        f"c{i}": {
            "reliability": Exponential.from_params([lam]),
            "repairability": Exponential.from_params([mu]),
            **more,
        }
        for i, (lam, mu) in enumerate(rates)
    }
    edges = [edge for name in parts for edge in (("s", name), (name, "t"))]
    return RepairableRBD(edges, parts, k={"t": k}, repair_crews=crews).mean_unavailability()


def from_nothing():
    exponential._kept.clear()  # or a second call would find the chain explored and analysed
    return workloads.six_out_of_seven()


class DenseStation:
    """The README's plant as dense equations, which are linear in the pumps' repair rate."""

    def __init__(self, until_down):
        plant = workloads.pumping_station()
        chain = plant.replace(pumps={"repair_rate": [1.0, 2.0]}).chain()
        one, two = chain.generator()
        self.down = np.array([not state.up for state in chain.states])
        if until_down:
            one, two = (-q[~self.down][:, ~self.down] for q in (one, two))
            self.right, self.weights = np.ones(len(one)), np.eye(len(one))[0]
        else:
            one, two = one.T.copy(), two.T.copy()
            one[0] = two[0] = 1
            self.right, self.weights = np.eye(len(one))[0], 1.0 * self.down
        self.fixed, self.part = 2 * one - two, two - one

    def solve(self, mu):
        return np.linalg.solve(self.fixed + mu * self.part, self.right) @ self.weights

    def solve_in_batches(self, rates):
        batches = (self.fixed + x * self.part for x in rates.reshape(-1, 20, 1, 1))
        solved = [np.linalg.solve(x, self.right[:, None])[..., 0] for x in batches]
        return np.concatenate(solved) @ self.weights


def small_plant_rows():
    plant, dense, until_down = workloads.pumping_station(), DenseStation(False), DenseStation(True)

    def at(mu):
        return plant.replace(pumps={"repair_rate": mu})

    yield Row(
        "The README's plant, replace and steady_state",
        Side("repairable", lambda: at(0.06).steady_state().unavailability),
        [Side("fill Q and solve", lambda: dense.solve(0.06))],
        target=1,
        rtol=1e-9,
    )
    rates = np.linspace(0.01, 0.1, 10**5)
    for name, ours, peer in (
        ("steady_state", lambda: at(rates).steady_state().unavailability, dense),
        ("mttf", lambda: at(rates).mttf(), until_down),
    ):
        yield Row(
            f"The README's plant, {name} at 1e5 points",
            Side("repairable", ours),
            [Side("batched solve", lambda peer=peer: peer.solve_in_batches(rates[:2000]), 0.02)],
            target=20,
            rtol=1e-9,
        )


def rows():
    yield from small_plant_rows()
    yield Row(
        "6-out-of-7 distinct components, one FIFO crew",
        Side("repairable", from_nothing),
        [Side("RePyability", lambda: k_out_of(6, workloads.SEVEN, crews=1))],
        target=50,
        rtol=1e-9,
    )
    sensors = workloads.varied({"hidden_failure_rate": 2e-6, "test_interval": 8760.0}, 10**4)
    first = list(zip(*sensors.values()))[:10]
    yield Row(
        "PFDavg of 2oo3, 1e4 points",
        Side("repairable", lambda: workloads.two_out_of_three(**sensors)),
        [
            Side(
                "RePyability",
                lambda: [
                    k_out_of(2, [(lam, 0.125)] * 3, inspection={"interval": t}) for lam, t in first
                ],
                1e-3,
            )
        ],
        target=1000,
        rtol=1e-5,
    )
