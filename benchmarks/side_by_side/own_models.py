import numpy as np
import stormpy
from scipy import sparse
from scipy.sparse.linalg import spsolve

import repairable as rp
from benchmarks.side_by_side.dense_vacation import DenseVacation, as_columns
from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite import workloads


def rate_matrix(states, c):
    index = {state: i for i, state in enumerate(states)}
    moves = [(index[x], index[y], rate) for x in states for y, rate in workloads.tandem_rule(x, c)]
    source, target, rate = zip(*moves)
    return sparse.csr_matrix((rate, (source, target)), shape=(len(states),) * 2)


def by_spsolve(rates, pinned):
    """One likely state is given weight 1, which keeps the equations sparse."""
    transposed = (rates - sparse.diags(np.ravel(rates.sum(axis=1)))).T.tocsc()
    rest = np.arange(rates.shape[0]) != pinned
    matrix, right = (
        transposed[rest][:, rest].tocsc(),
        -transposed[rest][:, [pinned]].toarray().ravel(),
    )

    def solve():
        p = np.insert(spsolve(matrix, right, permc_spec="MMD_AT_PLUS_A"), pinned, 1)
        return p / p.sum()

    return solve


def by_storm(rates):
    builder = stormpy.datastructures.SparseMatrixBuilder(*rates.shape, rates.nnz)
    entries = rates.sorted_indices().tocoo()
    for i, j, rate in zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist()):
        builder.add_next_value(i, j, rate)
    labels = stormpy.models.StateLabeling(rates.shape[0])
    labels.add_label("init")
    labels.add_label_to_state("init", 0)
    parts = stormpy.models.SparseModelComponents(builder.build(), labels, rate_transitions=True)
    model = stormpy.models.SparseCtmc(parts)
    # Its default iterative solver does not converge here; this selects a sparse LU in doubles.
    settings = stormpy.Environment()
    settings.solver().set_linear_equation_solver_type(stormpy.environments.EquationSolverType.EIGEN)
    settings.solver().force_exact = True
    return lambda: stormpy.analysis.compute_steady_state_distribution(model, environment=settings)


def tandem_row(c):
    chain = workloads.tandem(c)
    rates = rate_matrix(chain.states, c)
    return Row(
        f"Tandem queue, c = {c}, {len(chain.states):,} states, solve only",
        Side("repairable", chain.stationary),
        [
            Side("scipy spsolve", by_spsolve(rates, chain.stationary().argmax())),
            Side(
                "stormpy",
                by_storm(rates),
                read=lambda r: np.array(r.get_value_vector()),
            ),
            Side("repairable, ordering a new matrix first", lambda: rp.Chain(rates).stationary()),
        ],
        target=1,
        atol=1e-12,
    )


def rows():
    rates, dense = workloads.varied(workloads.RATES, 10**5), DenseVacation(**workloads.SIZES)
    first = as_columns(rates, 50_000)
    yield Row(
        "The vacation system as a rule, mean at 1e5 points",
        Side("repairable", lambda: workloads.rule_sweep(rates)),
        [Side("batched numpy.linalg.solve", lambda: dense.solve_in_batches(first)[:, 1], 0.5)],
        target=20,
        rtol=1e-9,
    )
    yield tandem_row(31)
    yield tandem_row(127)
