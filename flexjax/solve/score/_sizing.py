"""The one record of a capacity that was chosen or given, for plans and for searches."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from flexjax.model._problem import Problem
from flexjax.model._status import Status
from flexjax.solve._service import Service


class Sizing(NamedTuple):
    """A capacity, the evidence for it, and what it did. Money is for one scenario."""

    problem: Problem
    capacity: np.ndarray  # [J]
    service: Service | None = None  # the routing that meets a fill rate
    # On the scenarios that it was chosen on. A capacity that was given has none of these figures.
    sample_profit: Any = None
    objective: Any = None
    gap: float | None = None
    target_cost: float | None = None
    status: Status | None = None
    message: str | None = None  # the reason for the status, or the rule that it breaks
    # On the scenarios that it was last scored on, which it may never have seen.
    profit: Any = None  # the mean
    profits: Any = None  # [N]
    demand: Any = None  # [I] means
    flows: Any = None  # [I, J] means
    estimates: Any = None  # `Scores`, with their sampling error

    @property
    def capacity_cost(self) -> float:
        return float((self.problem.unit_cost * self.capacity).sum())

    @property
    def fill_rate(self) -> np.ndarray:
        """[I], and 1 for a skill with no demand."""
        return _ratio(self.flows.sum(axis=1), self.demand, 1)

    @property
    def overall_fill_rate(self) -> float:
        return float(_ratio(self.flows.sum(), self.demand.sum(), 1))

    @property
    def utilization(self) -> np.ndarray:
        """[J], and 0 for a pool with no capacity."""
        rates = self.problem._rates
        used = self.flows if rates is None else self.flows / rates
        return _ratio(used.sum(axis=0), self.capacity, 0)

    @property
    def off_target(self) -> bool:
        """Whether it misses the fill rate, so that its profit compares with no other."""
        return self.status in (Status.UNREACHABLE_TARGET, Status.MISSED_TARGET)


def _ratio(part: Any, whole: Any, otherwise: float) -> np.ndarray:
    return np.where(whole > 0, part / np.where(whole > 0, whole, 1), otherwise).clip(0, 1)
