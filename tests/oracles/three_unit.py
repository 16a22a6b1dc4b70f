"""The three-unit system with Erlang durations, stage by stage, from the paper's assumptions."""

from oracles import markov


class ThreeUnit:
    """A state is (stages of life used, the queue of units 1 and 2, its stage, unit 3's stage).

    Each duration is (stages, rate of each stage).
    """

    def __init__(self, lives, repairs):
        self.lives, self.repairs = lives, repairs
        self.states, self.q = markov.explore(((0, 0, 0), (), 0, None), self.rule)
        self.up = [self.works(state) for state in self.states]

    @staticmethod
    def works(state):
        return len(state[1]) < 2 and state[3] is None

    def rule(self, state):
        ages, queue, stage, third = state
        for unit, (stages, rate) in enumerate(self.lives):
            if self.works(state) and unit not in queue:
                older = tuple(
                    (age + 1) % stages if i == unit else age for i, age in enumerate(ages)
                )
                if older[unit]:
                    yield (older, queue, stage, third), rate
                else:
                    yield (
                        (older, queue, stage, 0)
                        if unit == 2
                        else (older, (*queue, unit), stage, third),
                        rate,
                    )
        if queue:
            stages, rate = self.repairs[queue[0]]
            yield (
                (ages, queue, stage + 1, third)
                if stage + 1 < stages
                else (ages, queue[1:], 0, third),
                rate,
            )
        if third is not None:
            stages, rate = self.repairs[2]
            yield (ages, queue, stage, third + 1 if third + 1 < stages else None), rate

    def fields(self, p):
        p, q = markov.floats(p), markov.in_doubles(self.q)
        labels = [
            {(0, 1): "110", (1, 0): "111"}.get(queue)
            or f"{int(0 in queue)}{int(1 in queue)}{int(third is not None)}"
            for _, queue, _, third in self.states
        ]
        down, well = [not x for x in self.up], [x == "000" for x in labels]
        unwell = [not x for x in well]
        return {
            "availability": p @ self.up,
            "unavailability": p @ down,
            "failure_frequency": p[self.up] @ q[self.up][:, down].sum(axis=1),
            "renewal_frequency": p[unwell] @ q[unwell][:, well].sum(axis=1),
            **{label: p @ [x == label for x in labels] for label in set(labels)},
        }
