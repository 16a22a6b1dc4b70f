"""Storm and SciPy on a chain's rates. Whatever can be prepared is, outside the timing."""

import multiprocessing
import time

import numpy as np
import stormpy
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

from benchmarks.side_by_side.harness import Side

stormpy.developer.set_log_level(stormpy.developer.LogLevel.ERR)
_KINDS = stormpy.environments.EquationSolverType
_METHODS = stormpy.environments.NativeLinearEquationSolverMethod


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


def by_expm_multiply(rates, t, reward):
    transposed = (t * (rates - sparse.diags(np.ravel(rates.sum(axis=1))))).T.tocsr()
    start = np.eye(1, rates.shape[0])[0]
    return Side("scipy expm_multiply", lambda: expm_multiply(transposed, start) @ reward)


def rates_of(model):
    matrix = model.transition_matrix
    starts = np.cumsum([0] + [len(matrix.get_row(i)) for i in range(matrix.nr_rows)])
    column, rate = np.array([(entry.column, entry.value) for entry in matrix]).T
    rates = sparse.csr_array(
        (rate, column.astype(np.int32), starts.astype(np.int32)), shape=(matrix.nr_rows,) * 2
    )
    rates.setdiag(0)
    rates.eliminate_zeros()
    return rates


def storm_model(rates, reward):
    """With the reward, and the label "marked" where that is positive."""
    builder = stormpy.datastructures.SparseMatrixBuilder(*rates.shape, rates.nnz)
    entries = rates.sorted_indices().tocoo()
    for i, j, rate in zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist()):
        builder.add_next_value(i, j, rate)
    labels = stormpy.models.StateLabeling(rates.shape[0])
    for name, states in (("init", [0]), ("marked", np.flatnonzero(reward).tolist())):
        labels.add_label(name)
        labels.set_states(name, stormpy.datastructures.BitVector(rates.shape[0], states))
    rewards = {"": stormpy.models.SparseRewardModel(np.asarray(reward, float).tolist())}
    parts = stormpy.models.SparseModelComponents(
        builder.build(), labels, rewards, rate_transitions=True
    )
    return stormpy.models.SparseCtmc(parts)


def _settings():
    def make(kind, method=None, exact=False):
        environment = stormpy.Environment()
        environment.solver().set_linear_equation_solver_type(kind)
        environment.solver().force_exact = exact
        if method is not None:
            environment.solver().native().method = method
            environment.solver().native().precision = stormpy.Rational(1e-11)
        return environment

    return {
        "Gauss-Seidel to 1e-11": make(_KINDS.NATIVE, _METHODS.GAUSS_SEIDEL),
        "GMRES": make(_KINDS.GMMXX),
        "sparse LU": make(_KINDS.EIGEN, exact=True),
    }


def _within(seconds, run):
    """(its value, its time) from a child process, which is ended if it takes longer; or None."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def child():
        started = time.perf_counter()
        theirs.send((run(), time.perf_counter() - started))

    process = context.Process(target=child)
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(seconds) else None
    except EOFError:
        process.join()
        if process.exitcode > 0:  # our own mistake; a signal is its running out of memory
            raise RuntimeError("the peer's process raised an error") from None
        return None
    finally:
        process.kill()
        process.join()


def _check(model, formula, environment=None):
    (question,), settings = (
        stormpy.parse_properties(formula),
        environment or stormpy.environments.default(model),
    )
    return lambda: stormpy.model_checking(
        model, question, only_initial_states=True, environment=settings
    ).get_value(0)


def by_storm(name, run, seconds):
    """A list of its side, which is empty if it takes longer than `seconds`."""
    if not (found := _within(seconds, run)):
        print(f"\n(Storm, {name}, gave no answer within {seconds:.3g} s)", end="")
        return []
    value, taken = found
    return [
        Side(f"Storm, {name}", run)
        if taken < 0.5
        else Side(f"Storm, {name}", lambda: value, seconds=taken)
    ]


def storm_over_time(model, formula):
    """Its solvers of equations play no part here, so it has one setting."""
    return by_storm("default", _check(model, formula), 150)


def storm_in_the_long_run(model, exact, seconds):
    """Its default, which is sound to 1e-6; its unsound iteration; and its quickest setting that is
    right to 1e-9."""
    formula = 'S=? ["marked"]'
    sides = by_storm("default", _check(model, formula), seconds)
    sides += by_storm("unsound", _check(model, formula, stormpy.Environment()), seconds)
    best, seconds = [], min(seconds, 5)
    for name, environment in _settings().items():
        found = _within(seconds, _check(model, formula, environment))
        if found and abs(found[0] - exact) <= 1e-9 * exact:
            value, seconds = found
            best = [Side(f"Storm, {name}", lambda value=value: value, seconds=seconds)]
    return sides + best
