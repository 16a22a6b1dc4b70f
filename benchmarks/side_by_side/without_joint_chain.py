"""Plants that need no whole joint chain, beside a peer or a question that should cost as much."""

from repyability import NonRepairableRBD
from surpyval import Exponential

from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite import without_joint_chain as plants


def peer_unreliability(t):
    parts = {f"c{i}": Exponential.from_params([x]) for i, x in enumerate(plants.TWENTY_RATES)}
    edges = [edge for name in parts for edge in (("s", name), (name, "t"))]
    return NonRepairableRBD(edges, parts, k={"t": 10}).ff(t)


def rows():
    yield Row(
        "10-out-of-20 unrepaired units, unreliability",
        Side("repairable", lambda: plants.ten_out_of_twenty().unreliability(3000)),
        [Side("RePyability", lambda: peer_unreliability(3000))],
        target=1,
        rtol=1e-9,
    )
    yield Row(
        "Four test intervals with a common period of 20,000 years",
        Side("repairable", plants.two_out_of_four),
        [Side("with one of a year", lambda: plants.two_out_of_four((8760, 730, 146, 2190)))],
        target=0.3,
        same_answer=False,
    )
    yield Row(
        "Nine tested units and one crew",
        Side("FIFO", lambda: plants.nine_tested_units("fifo")),
        [Side("priority", lambda: plants.nine_tested_units("priority"))],
        target=0.8,
        rtol=1e-6,
    )
