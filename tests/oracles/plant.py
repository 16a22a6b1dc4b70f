"""A plant of components by brute force: every unit is listed, and SciPy's dense algebra does the
rest."""

import numpy as np
from scipy import linalg


def works(structure, up):
    """A structure is a component's index, or (k, *structures)."""
    if isinstance(structure, int):
        return up[structure]
    return sum(works(part, up) for part in structure[1:]) >= structure[0]


class Plant:
    """A state is (the components of the units with hidden failures, those of the units in the
    queue)."""

    def __init__(self, parts, structure, crews=99, priority=False, fail_while_down=True):
        self.parts, self.structure, self.options = (
            parts,
            structure,
            (crews, priority, fail_while_down),
        )
        self.states, moves = [((), ())], []
        for state in self.states:
            found = [(self._tidy(*x), rate) for x, rate in self._moves(state) if rate]
            for successor in [x for x, _ in found] + [
                self._tested(state, c) for c in range(len(parts))
            ]:
                if successor not in self.states:
                    self.states.append(successor)
            moves += [(state, *x) for x in found]
        self.q = np.zeros((len(self.states),) * 2)
        for state, successor, rate in moves:
            self.q[self.states.index(state), self.states.index(successor)] += rate
        self.up = np.array([self._is_up(x) for x in self.states])
        self.fields = np.c_[~self.up, self.up * (self.q @ ~self.up)]
        self.q -= np.diag(self.q.sum(axis=1))

    def _tidy(self, hidden, queue):
        crews, priority, _ = self.options
        return hidden, tuple(sorted(queue)) if priority or crews >= 99 else queue

    def _working(self, state, c):
        return self.parts[c]["count"] - sum(state, ()).count(c)

    def _is_up(self, state):
        return works(
            self.structure,
            [self._working(state, c) >= x["needed"] for c, x in enumerate(self.parts)],
        )

    def _tested(self, state, c):
        hidden, queue = state
        return self._tidy(tuple(x for x in hidden if x != c), queue + (c,) * hidden.count(c))

    def _moves(self, state):
        (hidden, queue), (crews, priority, fail_while_down) = state, self.options
        for place in sorted(range(len(queue)), key=lambda i: queue[i] * priority)[:crews]:
            yield (
                (hidden, queue[:place] + queue[place + 1 :]),
                self.parts[queue[place]]["repair_rate"],
            )
        for c, x in enumerate(self.parts if fail_while_down or self._is_up(state) else ()):
            working = self._working(state, c)
            exposed = sum(
                1 if i < x.get("active", x["needed"]) else x["standby"] for i in range(working)
            )
            for kind in ("", "hidden_"):
                rate, beta = x.get(f"{kind}failure_rate", 0), x["common_cause"] * (not kind)
                for units, share in ((1, exposed * (1 - beta)), (working, beta * (working > 0))):
                    lost = (c,) * units
                    yield (
                        (tuple(sorted(hidden + lost)), queue) if kind else (hidden, queue + lost),
                        rate * share,
                    )

    def course(self, end, stop=False):
        """At a whole time, with tests at whole times: (the fields, their integrals)."""
        size, q = len(self.states), self.q * (self.up[:, None] if stop else 1)
        step = linalg.expm(np.block([[q, self.fields], [np.zeros((2, size + 2))]]))
        p = np.eye(size + 2)[0]
        for t in range(1, end + 1):
            p = p @ step
            for c, x in enumerate(self.parts):
                if (
                    "test_interval" in x
                    and t >= x["test_offset"]
                    and (t - x["test_offset"]) % x["test_interval"] == 0
                ):
                    p[:size] = np.bincount(
                        [self.states.index(self._tested(s, c)) for s in self.states], p[:size], size
                    )
        return p[:size] @ self.fields, p[size:]

    def flows(self, end, discount_rate):
        """Up to a whole time, discounted: the time down, and each component's repairs."""
        size = len(self.states)
        queued = np.array([[s[1].count(c) for c in range(len(self.parts))] for s in self.states])
        joins = (self.q[:, :, None] * (queued[None] - queued[:, None]).clip(0)).sum(axis=1)
        rewards = np.c_[~self.up, joins]
        extra = rewards.shape[1]
        q = self.q - discount_rate * np.eye(size)
        step, p = (
            linalg.expm(np.block([[q, rewards], [np.zeros((extra, size + extra))]])),
            np.eye(size + extra)[0],
        )
        after = [
            [self.states.index(self._tested(s, c)) for s in self.states]
            for c in range(len(self.parts))
        ]
        for t in range(1, end + 1):
            p = p @ step
            for c, x in enumerate(self.parts):
                if (
                    "test_interval" in x
                    and t >= x["test_offset"]
                    and (t - x["test_offset"]) % x["test_interval"] == 0
                ):
                    p[size + 1 + c] += p[:size] @ (queued[after[c], c] - queued[:, c])
                    p[:size] = np.bincount(after[c], p[:size], size)
        return p[size:]


def delivers(structure, parts, working):
    """Give (whether it works, its output), from each component's number of working units."""
    if isinstance(structure, int):
        is_up = working[structure] >= parts[structure].get("needed", 1)
        return is_up, working[structure] * parts[structure]["capacity"] if is_up else 0.0
    ups, levels = zip(*(delivers(x, parts, working) for x in structure[1:]))
    is_up = sum(ups) >= structure[0]
    return is_up, (min if structure[0] == len(ups) else sum)(levels) if is_up else 0.0
