"""The capacity of each candidate structure on each group of scenarios, found in one batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexjax._errors import InputError
from flexjax.model._demand import Empirical
from flexjax.model._problem import Problem
from flexjax.model._status import Status
from flexjax.model._structure import Structure
from flexjax.solve._evaluate import evaluate
from flexjax.solve._optimize import optimize, unusable_figures
from flexjax.solve._solution import Solution
from flexjax.solve._task import Settings
from flexjax.study._plan_money import Money

# Profit is printed to the cent, so it is first sought far more closely than a status demands.
_TIGHT_TOL = 1e-9
_TIGHT_STEPS = 1500


@dataclass(frozen=True, eq=False)
class Candidate:
    """A structure to plan, or with [J] `headcount` one to score as it stands."""

    name: str
    structure: Structure
    money: Money
    headcount: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Rules:
    """What every plan must meet: whole heads, and a fill rate overall or [I] by skill."""

    integer: bool = False
    fill_rate: Any = None


@dataclass(frozen=True, eq=False)
class Staffing:
    """A capacity, and the means of what it does. Money is for one scenario.

    `capacity` and `busy` are [J]; `demand` and `served` are [I]. `gap` and `status` are None for a
    capacity that was given rather than optimised.
    """

    capacity: np.ndarray
    busy: np.ndarray
    demand: np.ndarray
    served: np.ndarray
    profit: float
    capacity_cost: float
    gap: float | None = None
    status: Status | None = None

    @property
    def fill_rate(self) -> np.ndarray:
        """[I], and 1 for a skill with no demand."""
        return _ratio(self.served, self.demand, 1)

    @property
    def overall_fill_rate(self) -> float:
        return float(_ratio(self.served.sum(), self.demand.sum(), 1))

    @property
    def utilization(self) -> np.ndarray:
        """[J], and 0 for a pool with no capacity."""
        return _ratio(self.busy, self.capacity, 0)


def problems_of(
    candidate: Candidate, tables: Sequence[np.ndarray], rows: int, rules: Rules
) -> list[Problem]:
    """A problem for each [N, I] table. All get `rows` rows, so that they share one program."""
    problems = []
    for table in tables:
        padded = np.pad(table, ((0, rows - len(table)), (0, 0)))
        demand = Empirical(padded, np.arange(rows) < len(table))
        problems.append(candidate.money.problem(candidate.structure, demand))
    return problems


def solve(problems: Sequence[Problem], rules: Rules) -> list[Solution]:
    """Optimise as closely as is quick, and always to the usual tolerance if it can be reached."""
    solutions = optimize(problems, tol=_TIGHT_TOL, max_steps=_TIGHT_STEPS)
    hard = [k for k, solution in enumerate(solutions) if _status(solution) == Status.STEP_LIMIT]
    for k, solution in zip(hard, optimize([problems[k] for k in hard]), strict=True):
        solutions[k] = solution
    if any(solution.status == Status.INVALID_INPUT for solution in solutions):
        raise InputError(unusable_figures())
    return solutions


def staffing_of(problem: Problem, capacity: np.ndarray, solution: Solution | None) -> Staffing:
    """Score a capacity, with the evidence of the solution that it came from, if any."""
    capacity, scored = np.asarray(capacity, float), evaluate(problem, capacity)
    demand = problem.demand.mean  # type: ignore[attr-defined]
    return Staffing(
        capacity,
        busy=scored.utilization * capacity,
        demand=demand,
        served=scored.fill_rate * demand,
        profit=float((solution or scored).profit),
        capacity_cost=float((problem.unit_cost * capacity).sum()),
        gap=solution and float(solution.gap),
        status=solution and _status(solution),
    )


def mean_staffing(parts: Sequence[Staffing], weights: Sequence[int]) -> Staffing:
    """The mean over groups. Its status is the first that falls short."""
    if len(parts) == 1:
        return parts[0]
    means: dict[str, Any] = {
        name: np.average([getattr(part, name) for part in parts], axis=0, weights=weights)
        for name in ("capacity", "busy", "demand", "served", "profit", "capacity_cost", "gap")
        if all(getattr(part, name) is not None for part in parts)
    }
    short = (part.status for part in parts if part.status != Status.CONVERGED)
    return Staffing(**means, status=next(short, Status.CONVERGED))


def _status(solution: Solution) -> Status:
    close = solution.gap <= Settings.tol * abs(solution.profit)
    return Status.CONVERGED if close else solution.status


def _ratio(part: Any, whole: Any, otherwise: float) -> np.ndarray:
    return np.where(whole > 0, part / np.where(whole > 0, whole, 1), otherwise).clip(0, 1)
