from concurrent.futures import ThreadPoolExecutor

import numpy as np
from line_solver.api.mam import ldqbd
from quantecon import gth_solve

import repairable as rp
from benchmarks.side_by_side.dense_vacation import DenseVacation, as_columns
from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite import workloads

DENSE = DenseVacation(**workloads.SIZES)


def table(result):
    return np.stack(list(result.to_dict().values()), axis=-1)


POOL = ThreadPoolExecutor(rp.get_threads())


def only_traffic(rates):
    points = len(rates["failure_rate"])
    out, edges = np.empty((10, points)), np.linspace(0, points, rp.get_threads() + 1).astype(int)

    def move(first, end):
        for x in rates.values():
            x[first:end].max()
        out[:, first:end] = 1.0

    return list(POOL.map(move, edges, edges[1:]))


def by_gth(rates):
    generators = np.tensordot(rates[:, :5], DENSE.parts, 1)
    return DENSE.fields(rates, np.array([gth_solve(q, overwrite=True) for q in generators]))


def r_matrix_recursion(down, local, up):
    ratios, censored = np.empty_like(up), local[-1]
    for level in range(len(up) - 1, -1, -1):
        ratios[level] = np.linalg.solve(-censored.T, up[level].T).T
        censored = local[level] + ratios[level] @ down[level]
    equations = censored.T.copy()
    equations[0] = 1
    p = np.empty(local.shape[:2])
    p[0] = np.linalg.solve(equations, np.eye(len(equations))[0])
    for level, ratio in enumerate(ratios):
        p[level + 1] = p[level] @ ratio
    return p.ravel() / p.sum()


def qbd_row(levels, phases, target, reached):
    down, local, up = blocks = workloads.dense_qbd(levels, phases)
    lists = list(up), list(local), list(down)
    return Row(
        f"Dense QBD, {levels} levels x {phases} phases",
        Side("repairable", lambda: rp.Chain.from_blocks(*blocks).stationary()),
        [
            Side("NumPy R-matrix recursion", lambda: r_matrix_recursion(*blocks)),
            Side(
                "line_solver ldqbd",
                np.errstate(over="ignore")(lambda: ldqbd(*lists)),
                read=lambda r: np.concatenate([np.ravel(x) for x in r.pi_cells]),
            ),
        ],
        target,
        reached=reached,
        rtol=1e-7,
    )


def rows():
    rates = workloads.varied(workloads.RATES, 10**6)
    first = as_columns(rates, 50_000)
    yield Row(
        "Vacation system, 1e6 points, ten fields",
        Side("repairable", lambda: workloads.vacation_sweep(rates), read=table),
        [
            Side("batched numpy.linalg.solve", lambda: DENSE.solve_in_batches(first), 0.05),
            Side("quantecon.gth_solve", lambda: by_gth(first[:10_000]), 0.01),
        ],
        target=250,
        rtol=1e-9,
    )
    yield Row(
        "The same, beside only moving the data",
        Side("repairable", lambda: workloads.vacation_sweep(rates)),
        [Side("read five inputs, fill ten new outputs", lambda: only_traffic(rates))],
        target=1 / 1.3,
        guards=False,
        same_answer=False,
    )
    yield Row(
        "The same, unavailability alone",
        Side(
            "repairable",
            lambda: (
                rp.VacationSystem(**workloads.SIZES, **rates)
                .steady_state(fields=["unavailability"])
                .unavailability
            ),
        ),
        [Side("batched numpy.linalg.solve", lambda: DENSE.solve_in_batches(first)[:, 1], 0.05)],
        target=700,
        rtol=1e-9,
    )
    point = [*workloads.RATES.values(), 1.0]
    yield Row(
        "Vacation system, one point",
        Side("repairable", workloads.vacation_point, read=table),
        [Side("numpy.linalg.solve", lambda: DENSE.solve(np.array(point)))],
        target=10,
        rtol=1e-9,
    )
    yield qbd_row(100, 4, 10, None)
    yield qbd_row(100, 16, 4, None)
    for shape, marks in zip(workloads.QBD_SHAPES, [(30, None), (5, None), (3, 2.2), (2, 1.8)]):
        yield qbd_row(*shape, *marks)
