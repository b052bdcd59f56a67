"""From a history to ranked plans, with the checks on the best."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexjax.backend._device import describe_device
from flexjax.backend._progress import Meter
from flexjax.model._builders import BUILDERS
from flexjax.solve.score._estimate import tie_margin
from flexjax.study.plan import _checks as checks
from flexjax.study.plan import _queueing
from flexjax.study.plan._fluid import rescored, size_all
from flexjax.study.plan._records import BASELINE, CURRENT, Candidate, Groups, Plan, Request


@dataclass(frozen=True, eq=False)
class Planning:
    """`plans` are those asked for, best first. `baselines` are `BASELINE` and perhaps `CURRENT`."""

    request: Request
    plans: Sequence[Plan]
    baselines: Mapping[str, Plan]
    check: checks.Check | None
    peaks: Sequence[checks.Peaks]  # that set the best plan's capacity
    sufficiency: checks.Sufficiency | None
    device: str


def make_plans(request: Request, meter: Meter | None = None) -> Planning:
    """Plan every candidate on the whole history, and again on its earlier part for the check.

    A search by simulation is slow, so then only the best and the baselines are checked.
    """
    meter, split = meter or Meter(None, 0), checks.split(request)
    asked = [candidate.name for candidate in request.candidates]
    candidates = list(request.candidates)
    if BASELINE not in asked:
        candidates.append(Candidate(BASELINE, BUILDERS[BASELINE](request.skills), request.money))
    candidates += [request.current] if request.current else []
    again = min(len(candidates), 2) if request.by_service else len(candidates)
    meter.total = len(candidates) + again * bool(split)
    sized, plans = _planned(request, candidates, request.groups, meter)
    ranked = _ranked([plans[name] for name in asked])
    plans |= {plan.name: plan for plan in ranked}
    baselines = {name: plans[name] for name in (BASELINE, CURRENT) if name in plans}
    check = None
    if split:
        if request.by_service:
            candidates = [c for c in candidates if c.name in (ranked[0].name, *baselines)]
            meter.total = meter.done + len(candidates)
        earlier = _planned(request, candidates, split[0], meter, " on the earlier dates")[1]
        scored = {name: _tried(request, plan, split[1]) for name, plan in earlier.items()}
        chosen = None if request.by_service else _chosen(ranked, earlier)
        check = checks.compare(scored, *split, chosen)
    meter.note = "checking"
    peaks, enough = _peaks(request, sized[ranked[0].name]), checks.sufficiency(request, ranked)
    meter.note = ""
    return Planning(request, ranked, baselines, check, peaks, enough, describe_device())


def _planned(
    request: Request, candidates: Sequence[Candidate], groups: Groups, meter: Meter, on: str = ""
) -> tuple[dict[str, Plan], dict[str, Plan]]:
    """Each candidate's plan as its groups were sized, and as it stands after any simulation."""
    sized: dict[str, Plan] = {}
    plans: dict[str, Plan] = {}
    # One batch is quickest, but simulation is slow enough to be worth counting.
    slow = request.queue is not None
    for batch in [[candidate] for candidate in candidates] if slow else [candidates]:
        meter.note = f"{batch[0].name if slow else 'all structures'}{on}"
        for plan in _sized(request, batch, groups):
            sized[plan.name] = plan
            plans[plan.name] = _queueing.deployed(request, plan, groups) if request.queue else plan
        meter.advance(len(batch))
    return sized, plans


def _sized(request: Request, candidates: Sequence[Candidate], groups: Groups) -> list[Plan]:
    return (_queueing.staff_each if request.by_service else size_all)(request, candidates, groups)


def _chosen(ranked: Sequence[Plan], earlier: Mapping[str, Plan]) -> str:
    """The structure that the earlier scenarios alone would have led to."""
    rivals = [plan for plan in ranked if not plan.overall.off_target] or ranked
    hoped = {plan.name: earlier[plan.name].objective for plan in rivals}
    most = max(hoped.values())
    return next(name for name in hoped if most - hoped[name] <= tie_margin(most))


def _tried(request: Request, plan: Plan, groups: Groups) -> Plan:
    """What a plan does on scenarios that it has not seen."""
    met = plan.waiting and _queueing.waiting(request, plan, plan.waiting.agents, groups)
    return replace(rescored(plan, groups), waiting=met)


def _ranked(plans: Sequence[Plan]) -> list[Plan]:
    """Best first, and any that miss the target last.

    Plans that tie share the lowest of their objectives, and the simplest leads.
    """
    tied: dict[str, Plan] = {}
    lower = None
    for plan in sorted(plans, key=lambda plan: plan.objective):
        own = plan.overall
        if lower is not None and (lead := plan.objective - lower) <= tie_margin(lower):
            profit = lower if plan.cvar is None else own.profit
            own = own._replace(profit=profit, gap=None if own.gap is None else own.gap + lead)
        else:
            lower = plan.objective
        tied[plan.name] = replace(plan, overall=own, objective=lower)
    return sorted(
        (tied[plan.name] for plan in plans),
        key=lambda plan: (plan.overall.off_target, -plan.objective, plan.structure.matrix.sum()),
    )


def _peaks(request: Request, plan: Plan) -> list[checks.Peaks]:
    """Plan again without the outliers, to see whether they matter.

    An outage that made callers redial can set a whole hour's staffing through a target.
    """
    rows = {name: checks.outliers(group) for name, group in request.groups.items()}
    calm = {
        name: group.keep(~np.isin(np.arange(len(group.samples)), rows[name]))
        for name, group in request.groups.items()
        if len(rows[name])
    }
    if not calm or plan.overall.off_target:
        return []
    (found,) = _sized(request, [plan.candidate], calm)
    return checks.costly_peaks(request, plan, found, rows)
