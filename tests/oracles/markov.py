"""Dense Markov chains in 100-digit arithmetic, by textbook linear algebra."""

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 100


def explore(start, rule):
    """The states in reach, and their generator, from a rule that yields (state, rate)."""
    states, index, moves = [start], {start: 0}, []
    for state in states:
        for successor, rate in rule(state):
            if rate != 0 and successor != state:
                if successor not in index:
                    index[successor] = len(states)
                    states.append(successor)
                moves.append((index[state], index[successor], rate))
    q = mp.zeros(len(states))
    for i, j, rate in moves:
        q[i, j] += rate
        q[i, i] -= rate
    return states, q


def generator(rates):
    """The generator with the given off-diagonal rates."""
    q = mp.matrix(np.asarray(rates, float).tolist())
    for i in range(q.rows):
        q[i, i] = -mp.fsum(q[i, j] for j in range(q.rows) if j != i)
    return q


def solve(rows, right):
    """Gaussian elimination with partial pivoting, which skips zeros."""
    size = len(right)
    a = [[*row, mp.mpf(value)] for row, value in zip(rows, right)]
    for k in range(size):
        best = max(range(k, size), key=lambda i: abs(a[i][k]))
        a[k], a[best] = a[best], a[k]
        for i in range(k + 1, size):
            if a[i][k]:
                factor = a[i][k] / a[k][k]
                a[i] = [x - factor * y if y else x for x, y in zip(a[i], a[k])]
    x = [0] * size
    for i in reversed(range(size)):
        x[i] = (a[i][-1] - mp.fdot(a[i][i + 1 : size], x[i + 1 :])) / a[i][i]
    return x


def stationary(q):
    rows = q.T.tolist()
    rows[-1] = [mp.one] * q.rows
    return solve(rows, [0] * (q.rows - 1) + [1])


def mean_time_to(q, target, start=0):
    rest = [i for i in range(q.rows) if not target[i]]
    if start not in rest:
        return mp.zero
    return solve([[-q[i, j] for j in rest] for i in rest], [1] * len(rest))[rest.index(start)]


def floats(values):
    return np.array([float(x) for x in values])


def transient(q, t, start=0):
    """The distribution at time t, from the matrix exponential. `start` may be a distribution."""
    first = [int(i == start) for i in range(q.rows)] if isinstance(start, int) else start
    return list(mp.matrix([first]) * mp.expm(q * t))


def stopped(q, target):
    q = q.copy()
    for i in np.flatnonzero(target):
        q[int(i), :] = mp.zeros(1, q.cols)
    return q


def in_doubles(q):
    return np.array(q.tolist(), float)
