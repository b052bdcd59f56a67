"""Plans in a simulated queue: staffed to a service level, put on shifts, and checked.

Each hour or weekday is first staffed as a steady state of its own. A plan by hour is then simulated
as whole days, where queues carry over, and an hour that falls short there gets another agent.
Times are in seconds.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from flexjax.model._problem import unit_cost_of
from flexjax.model._status import Status
from flexjax.model.demand._base import Empirical
from flexjax.queue._queue import Queue
from flexjax.queue._replications import CPU_LANES
from flexjax.queue._shifts import DAY, cover, presence
from flexjax.queue._simulate import simulate
from flexjax.queue._simulation import Figures, Sums
from flexjax.queue._staff import Brief, staff_all
from flexjax.solve._service import Service
from flexjax.solve.heads._branch_and_cut import nearest_whole
from flexjax.solve.score._sizing import Sizing
from flexjax.study.plan._checks import attained
from flexjax.study.plan._fluid import compiling_routes, problem_of, rescored, scored
from flexjax.study.plan._records import (
    Candidate,
    Groups,
    Plan,
    Queueing,
    Request,
    Schedule,
    Waiting,
)

_SEARCH_TOL = 0.01  # for one group. Many are searched more loosely, and the check repairs a miss.
_CALLS_PER_GROUP = 60_000  # in a check, which puts a service level within about a point
_MEASURED = 15  # about so many calls are counted in a steady replication, for each busy agent
_FINER = 8  # steady states get at least this many groups' calls between them
_MOST_REPAIRS = 8
_PRECISE = 0.02  # a figure with a wider interval must miss by the excess before it is repaired
_WHOLE = 1e-9
_TROUBLE = Status.CONVERGED, Status.WIDE_INTERVAL, Status.UNSETTLED, Status.OVERLOADED
_FOUND = "It meets the target in a fresh simulation. It was found by a search, with no proof."
_MISSED = "In a simulation, these agents fall short of the target."


def staff_each(request: Request, candidates: Sequence[Candidate], groups: Groups) -> list[Plan]:
    """For each candidate, the cheapest agents found that meet the targets in each group."""
    asked, available = _asked(request), 1 - request.money.units.shrinkage
    briefs = [
        Brief(
            _queue(request, c, group.samples),
            _hourly_cost(c),
            asked.service_level,
            asked.max_abandonment,
        )
        for c in candidates
        if c.headcount is None
        for group in groups.values()
    ]
    with compiling_routes(request, candidates[0]):
        found = iter(
            staff_all(briefs, 0, _SEARCH_TOL * min(np.ceil(len(request.groups) ** 0.5), 4))
        )

    def staffed(candidate: Candidate, table: np.ndarray) -> Sizing:
        problem = problem_of(request, candidate, table)
        if candidate.headcount is not None:
            return scored(Sizing(problem, candidate.headcount), table)
        best = next(found)
        paid = np.ceil(best.agents / available - _WHOLE) + 0.0
        return scored(Sizing(problem, paid, status=best.status, message=best.message), table)

    return [
        Plan.of(c, {name: staffed(c, group.samples) for name, group in groups.items()})
        for c in candidates
    ]


def deployed(request: Request, plan: Plan, groups: Groups) -> Plan:
    """A plan that was made on `groups`: on shifts if asked, simulated, and repaired if need be."""
    available, given = 1 - request.money.units.shrinkage, plan.candidate.headcount is not None
    paid = np.array([plan.groups[name].capacity for name in request.periods])
    if given or not request.by_service:
        if _asked(request).shifts and not given:
            plan, paid = _rostered(request, plan, groups, paid, 1.0)
        plan = replace(
            plan, waiting=waiting(request, plan, nearest_whole(paid * available), groups)
        )
        if request.by_service and not attained(request, plan)[0].held:
            return _marked(plan, Status.MISSED_TARGET, _MISSED)
        return plan
    need = np.floor(paid * available + _WHOLE)
    for seed in range(1, _MOST_REPAIRS + 2):  # new calls each time, so the last is a fresh check
        plan, paid = _rostered(request, plan, groups, need, available)
        agents = np.floor(paid * available + _WHOLE)
        plan = replace(plan, waiting=(met := waiting(request, plan, agents, groups, seed)))
        if plan.overall.status == Status.UNREACHABLE_TARGET:
            return plan
        if not (short := _shortfalls(request, plan, met)):
            return _marked(plan, Status.CONVERGED, _FOUND)
        for name, pool in short.items():
            periods = request.periods == name
            need[periods] = agents[periods] + (np.arange(need.shape[1]) == pool)
    return _marked(plan, Status.MISSED_TARGET, _MISSED)


def waiting(request: Request, plan: Plan, agents: Any, groups: Groups, seed: int = 0) -> Waiting:
    """What callers would meet from [P, J] agents on the phones, in some of the plan's groups."""
    day, units = _asked(request).day, request.money.units
    if day is not None:
        demand = _by_day(day.starts, groups) if day.forecast is None else day.forecast[None]
        calls = (demand / units.per_call).sum() / len(demand)
        result = simulate(
            [_queue(request, plan.candidate, table) for table in demand.swapaxes(0, 1)],
            agents,
            seed,
            period=units.seconds,
            replications=_replications(calls / len(groups)),
        )
        sums = result.by_period._sums
        parts = {
            name: Figures(Sums(*(part[request.periods == name] for part in sums)).over(0))
            for name in groups
        }
        return Waiting(agents, result, parts, result.status)
    runs, by_group = {}, dict(zip(request.groups, agents, strict=True))
    for name, group in groups.items():
        calls = _MEASURED * group.samples.sum(axis=1).mean() * (1 - units.shrinkage)
        queue = _queue(request, plan.candidate, group.samples)
        count = _replications(calls * min(len(groups) / _FINER, 1))
        runs[name] = simulate(queue, by_group[name], seed, replications=count)
    # Each group's counts are scaled to its share of the history's time, and never up.
    scales = np.array([len(groups[k].samples) / run._sums.span.sum() for k, run in runs.items()])
    scaled = [
        Sums(*(part * scale for part in run._sums))._replace(handle_time=run._sums.handle_time)
        for run, scale in zip(runs.values(), scales / scales.max(), strict=True)
    ]
    status = max((run.status for run in runs.values()), key=_TROUBLE.index)
    return Waiting(
        agents, Figures(Sums(*map(np.array, zip(*scaled, strict=True))).over(0)), runs, status
    )


def _asked(request: Request) -> Queueing:
    return cast(Queueing, request.queue)


def _replications(calls: float) -> int:
    """Enough of them for a check, if each brings a group so many calls."""
    return CPU_LANES * int(np.clip(round(_CALLS_PER_GROUP / max(calls, 1) / CPU_LANES), 1, 64))


def _queue(request: Request, candidate: Candidate, demand: np.ndarray) -> Queue:
    """The queue behind [N, I] demand in agents."""
    units, asked, structure = request.money.units, _asked(request), candidate.structure
    speeds, calls = candidate.money.speeds(structure), demand / units.per_call
    return Queue(
        structure,
        Empirical(calls if asked.counted else calls / units.seconds),
        units.handle_time if speeds is None else units.handle_time[:, None] / speeds,
        asked.patience,
        asked.answer_within,
        counted_over=units.seconds if asked.counted else None,
    )


def _hourly_cost(candidate: Candidate) -> np.ndarray:
    money = candidate.money
    return unit_cost_of(money.cost, money.flex_cost, candidate.structure.matrix.sum(axis=0))


def _by_day(starts: np.ndarray, groups: Groups) -> np.ndarray:
    """[D, P, I] demand of each day's periods. One that a day lacks gets the period's mean."""
    samples, time = (np.concatenate(parts) for parts in zip(*groups.values(), strict=True))
    date, since = np.divmod(time.astype("datetime64[s]").astype(np.int64) - starts[0], DAY)
    places = np.unique(date, return_inverse=True)[1], np.searchsorted(starts - starts[0], since)
    totals = np.zeros((places[0].max() + 1, len(starts), samples.shape[1]))
    counts = np.zeros((*totals.shape[:2], 1))
    np.add.at(totals, places, samples)
    np.add.at(counts, places, 1)
    mean = totals.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    return np.where(counts > 0, totals / np.maximum(counts, 1), mean)


def _rostered(
    request: Request, plan: Plan, groups: Groups, need: Any, available: float
) -> tuple[Plan, np.ndarray]:
    """The plan that pays for [P, J] `need`, of whom a share is `available`; and [P, J] paid."""
    asked, units, schedule = _asked(request), request.money.units, None
    paid = np.ceil(need / available - _WHOLE) + 0.0
    if asked.day and asked.shifts:
        hourly, speeds = _hourly_cost(plan.candidate), plan.money.speeds(plan.structure)
        present = presence(asked.shifts, asked.day.starts, units.seconds)
        cost = np.outer([shift.hours * shift.pay for shift in asked.shifts], hourly)
        links = plan.structure.matrix * (1 if speeds is None else speeds)
        people = cover(need, present, cost, links, available)
        paid, total = present @ people.astype(float), float((people * cost).sum())
        spare = total / len(paid) - units.per_scenario(paid.mean(axis=0) @ hourly)
        schedule = Schedule(people, total, spare)
    parts = {}
    for name, part in plan.groups.items():
        capacity = paid[request.periods == name].mean(axis=0)
        service = part.service and Service(part.problem, capacity, part.service.settings)
        parts[name] = part._replace(capacity=capacity, service=service, gap=None, target_cost=None)
    return rescored(replace(plan, groups=parts, schedule=schedule), groups), paid


def _shortfalls(request: Request, plan: Plan, met: Waiting) -> dict[str, int]:
    """The groups that miss a target, each with the pool that reaches most late calls for its cost.

    A target that all the groups miss together, though none surely does, falls on the worst.
    """
    by_group = {name: {a[:2]: a for a in attained(request, plan, name)} for name in met.groups}
    missed: dict[str, str | None] = {}
    for whole in attained(request, plan):
        own = sorted((found[whole[:2]].margin, name) for name, found in by_group.items())
        sure = [
            name
            for margin, name in own
            if margin < min(_PRECISE - by_group[name][whole[:2]].half_width, 0)
        ]
        for name in sure or [own[0][1]] * (whole.margin < 0):
            missed.setdefault(name, whole.skill)
    links = plan.structure.matrix
    cost = _hourly_cost(plan.candidate) + _WHOLE * (1 + links.sum(axis=0))
    pools = {}
    for name, skill in missed.items():
        figures = met.groups[name]
        late = figures.offered * (1 - figures.service_level + figures.abandonment)
        chosen = late if skill is None else np.array(request.skills) == skill
        pools[name] = int((chosen @ links / cost).argmax())
    return pools


def _marked(plan: Plan, status: Status, message: str) -> Plan:
    """The plan with the outcome of its simulation, which overrules that of each group's search."""
    groups = {k: part._replace(status=status, message=message) for k, part in plan.groups.items()}
    return replace(
        plan, groups=groups, overall=plan.overall._replace(status=status, message=message)
    )
