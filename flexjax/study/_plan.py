"""From a history to ranked plans, with a check on its later scenarios."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flexjax.flow._device import describe_device
from flexjax.model._builders import BUILDERS, nested_by_volume
from flexjax.model._problem import Problem
from flexjax.model._structure import Structure
from flexjax.solve._solution import Solution
from flexjax.study._plan_holdout import Gain, paired_gain, scenario_profits
from flexjax.study._plan_money import Money
from flexjax.study._plan_staffing import (
    Candidate,
    Rules,
    Staffing,
    mean_staffing,
    problems_of,
    solve,
    staffing_of,
)

DEFAULT_STRUCTURES = ("dedicated", "chain", "nested", "overflow", "full")
BASELINE = "dedicated"
CURRENT = "current"
_TIE = 1e-8  # profits this close, relatively, differ only by where the optimiser stopped


class Group(NamedTuple):
    """Scenarios that share one capacity: [N, I] demand, and [N] times if they are dated."""

    samples: np.ndarray
    time: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Request:
    """What to plan. `groups` are the hours or weekdays named by `by`, or else the one history."""

    skills: Sequence[str]
    groups: Mapping[str, Group]
    money: Money
    candidates: Sequence[Candidate]
    rules: Rules
    by: str | None = None
    current: Candidate | None = None
    holdout: np.datetime64 | None = None  # the first time to hold out


@dataclass(frozen=True, eq=False)
class Plan:
    """A candidate's staffing in each group, and the mean over all scenarios."""

    name: str
    structure: Structure
    money: Money
    groups: Mapping[str, Staffing]
    overall: Staffing


@dataclass(frozen=True, eq=False)
class Check:
    """Plans made on the earlier scenarios alone, and scored on the later ones.

    Attributes:
        start: The first later time.
        earlier, later: The numbers of scenarios.
        growth: Mean later demand over mean earlier demand, less 1; None if there was none earlier.
        profit: Mean later profit, by plan.
        gains: The gain of each plan over `BASELINE`, and over `CURRENT` if that was given.
        chosen: The plan that was best on the earlier scenarios.
    """

    start: np.datetime64
    earlier: int
    later: int
    growth: float | None
    profit: Mapping[str, float]
    gains: Mapping[str, Mapping[str, Gain]]
    chosen: str


@dataclass(frozen=True, eq=False)
class Planning:
    """`plans` are those asked for, best first. `baselines` are `BASELINE` and perhaps `CURRENT`."""

    request: Request
    plans: Sequence[Plan]
    baselines: Mapping[str, Plan]
    check: Check | None
    device: str


def named_structure(name: str, skills: Sequence[str], mean: np.ndarray) -> Structure:
    """One of `BUILDERS` for a history with [I] mean demand."""
    return nested_by_volume(skills, mean) if name == "nested" else BUILDERS[name](skills)


def make_plans(request: Request) -> Planning:
    """Plan every candidate on the whole history, and again on its earlier part for the check."""
    asked = [candidate.name for candidate in request.candidates]
    candidates = list(request.candidates)
    if BASELINE not in asked:
        candidates.append(Candidate(BASELINE, BUILDERS[BASELINE](request.skills), request.money))
    candidates += [request.current] if request.current else []
    whole = [group.samples for group in request.groups.values()]
    splits = _splits(request)
    rows, count = max(map(len, whole)), len(whole)
    tables = whole + [earlier.samples for earlier, _ in splits]
    problems = {c.name: problems_of(c, tables, rows, request.rules) for c in candidates}
    solved = _solve_all(candidates, problems, request.rules)

    plans = {}
    for each in candidates:
        found = zip(problems[each.name][:count], solved[each.name][:count], strict=True)
        parts = [staffing_of(problem, *answer) for problem, answer in found]
        overall = mean_staffing(parts, [len(table) for table in whole])
        groups = dict(zip(request.groups, parts, strict=True))
        plans[each.name] = Plan(each.name, each.structure, each.money, groups, overall)
    ranked = _ranked([plans[name] for name in asked])
    plans |= {plan.name: plan for plan in ranked}
    earlier = {name: answers[count:] for name, answers in solved.items()}
    return Planning(
        request,
        ranked,
        {name: plans[name] for name in (BASELINE, CURRENT) if name in plans},
        _check(request, candidates, earlier, splits, rows) if splits else None,
        describe_device(),
    )


Answer = tuple[np.ndarray, Solution | None]


def _solve_all(
    candidates: Sequence[Candidate], problems: Mapping[str, list[Problem]], rules: Rules
) -> dict[str, list[Answer]]:
    batch = [problem for c in candidates if c.headcount is None for problem in problems[c.name]]
    answers = iter([(solution.capacity, solution) for solution in solve(batch, rules)])
    return {
        c.name: [
            next(answers) if c.headcount is None else (c.headcount, None) for _ in problems[c.name]
        ]
        for c in candidates
    }


def _ranked(plans: Sequence[Plan]) -> list[Plan]:
    """Best first. Plans that tie share the lowest of their profits, and the simplest leads."""
    ranked: list[Plan] = []
    for plan in sorted(plans, key=lambda plan: plan.overall.profit):
        own = plan.overall
        lower = ranked[-1].overall.profit if ranked else -np.inf
        if own.gap is not None and (excess := own.profit - lower) <= _TIE * abs(own.profit):
            plan = replace(plan, overall=replace(own, profit=lower, gap=own.gap + excess))
        ranked.append(plan)
    order = [plan.name for plan in plans]
    return sorted(
        ranked, key=lambda p: (-p.overall.profit, p.structure.matrix.sum(), order.index(p.name))
    )


def _splits(request: Request) -> list[tuple[Group, Group]]:
    """The earlier and later part of each group that has a later one; none if a plan is lacking."""
    splits = []
    for samples, time in request.groups.values():
        if request.holdout is None or time is None or (later := time >= request.holdout).all():
            return []
        if later.any():
            splits.append(
                (Group(samples[~later], time[~later]), Group(samples[later], time[later]))
            )
    return splits


def _check(
    request: Request,
    candidates: Sequence[Candidate],
    answers: Mapping[str, list[Answer]],
    splits: Sequence[tuple[Group, Group]],
    rows: int,
) -> Check:
    earlier, later = ([part.samples for part in parts] for parts in zip(*splits, strict=True))
    time = np.concatenate([np.asarray(part.time) for _, part in splits])
    earned = {}
    for each in candidates:
        problems = problems_of(each, later, rows, request.rules)
        parts = zip(problems, answers[each.name], later, strict=True)
        earned[each.name] = np.concatenate(
            [scenario_profits(problem, answer[0])[: len(table)] for problem, answer, table in parts]
        )

    def planned(name: str) -> float:
        parts = zip(answers[name], earlier, strict=True)
        return sum(
            float(solution.profit) * len(table) for (_, solution), table in parts if solution
        )

    before, after = (np.concatenate(tables).sum(axis=1) for tables in (earlier, later))
    return Check(
        start=time.min(),
        earlier=len(before),
        later=len(after),
        growth=float(after.mean() / before.mean() - 1) if before.any() else None,
        profit={name: float(profits.mean()) for name, profits in earned.items()},
        gains={
            base: {name: paired_gain(own - earned[base], time) for name, own in earned.items()}
            for base in (BASELINE, CURRENT)
            if base in earned
        },
        chosen=max((candidate.name for candidate in request.candidates), key=planned),
    )
