"""Renewal equations at many points, whose measures are shared tables, moved and stretched."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable._durations.densities import joined
from repairable_kernels.piecewise import placing
from repairable_kernels.piecewise.members import Tables
from repairable_kernels.piecewise.volterra import Links


class Placed(NamedTuple):
    """At each point, a function of `shift` + `scale` times a `member` of the tables."""

    tables: Tables
    member: Array
    shift: Array | float
    scale: Array | float
    is_density: bool  # or else it is the survival function
    mass: Array | float = 1.0  # a factor
    cut: Array | float = np.inf  # past this value of the member, the function is 0


class PlacedLinks:
    """Convolutions at each of some points. Each is a measure, and the unknown that it acts on."""

    def __init__(self, links: Sequence[tuple[Placed, int]]) -> None:
        self.tables, first_members = joined([x.tables for x, _ in links])
        self.sources = np.array([source for _, source in links], np.int64)
        self.placings = np.empty((len(links[0][0].member), len(links), placing.FIELDS))
        for k, ((_, member, *others), _) in enumerate(links):
            for field, values in enumerate((first_members[k] + member, *others)):
                self.placings[:, k, field] = values

    def of_point(self, i: int) -> Links:
        return placing.place(self.tables, self.sources, self.placings[i])
