"""Stage 1 with whole heads or a fill rate, each started from the answer without them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from flexjax.model._checks import float_dtype
from flexjax.model._demand import Empirical
from flexjax.model._problem import Problem
from flexjax.model._status import Status
from flexjax.solve._batch import in_threads, solve_problems
from flexjax.solve._dispatch import priority_of, target_of
from flexjax.solve._fill_rate import approach, meet_target
from flexjax.solve._integer import branch_and_cut
from flexjax.solve._master import Master
from flexjax.solve._outlets import Outlets, Shortages, exact_scenarios
from flexjax.solve._scoring import Estimate, estimate
from flexjax.solve._solution import Solution
from flexjax.solve._task import FRESH_RATIO, Result, Settings, to_array

_estimate = jax.jit(estimate, static_argnames="exact")


@dataclass(frozen=True)
class Options(Settings):
    """Settings, with those of the search for whole heads or a fill rate."""

    integer: bool = False
    search_steps: int = 5000


def solve_all(
    problems: Sequence[Problem], options: Options, *, unroll: bool | None = None
) -> list[Solution]:
    """Solve checked, untraced problems, whatever their options. Invalid ones get a status."""
    results = solve_problems(problems, options, unroll=unroll)
    solutions = [Solution(p.structure, r) for p, r in zip(problems, results, strict=True)]
    staffed = [
        k
        for k, problem in enumerate(problems)
        if (options.integer or problem.fill_rate is not None)
        and solutions[k].status != Status.INVALID_INPUT
    ]
    found = in_threads(lambda k: _staff(problems[k], options, results[k]), staffed)
    for k, solution in zip(staffed, found, strict=True):
        solutions[k] = solution
    return solutions


def _staff(problem: Problem, options: Options, free: Result) -> Solution:
    scenarios = exact_scenarios(problem.demand, options.samples, options.seed)
    start = np.asarray(free.outcome.capacity[: len(problem.structure.pools)], float)
    profit = float(free.outcome.profit)
    ceiling, steps = profit + float(free.outcome.gap), int(free.outcome.steps)
    # Each problem relaxes the next, so its bound still holds and its answer is a good start.
    stages = [problem._with(fill_rate=None)] if options.integer else []
    stages += [problem] if problem.fill_rate is not None else []
    for stage in stages:
        shortages = Shortages(Outlets(stage), scenarios, options.integer)
        target = target_of(stage, shortages)
        master = Master(stage, shortages, target, options.tol)
        master.bound = max(master.revenue - ceiling, 0)
        approach(master, start)
        if options.integer:
            branch_and_cut(master, start, options.search_steps)
        else:
            meet_target(master, options.search_steps)
        unconstrained, profit = profit, master.revenue - master.cost
        start, ceiling, steps = master.capacity, profit + master.gap, steps + master.steps

    short = Status.STEP_LIMIT if master.steps >= options.search_steps else Status.ROUNDING_LIMIT
    status = Status.CONVERGED if master.gap <= master.wanted else short
    number = float_dtype().type
    outcome = free.outcome._replace(
        capacity=to_array(master.capacity + 0.0),
        profit=number(profit),
        gap=number(master.gap),
        status=np.int32((Status.UNREACHABLE_TARGET if target.unreachable else status).code),
        steps=np.int32(steps),
    )
    solution = Solution(problem.structure, Result(outcome, *_score(problem, options, master)))
    if problem.fill_rate is None:
        return solution
    return solution._with(
        target_cost=number(max(unconstrained - profit, 0)),
        priority=priority_of(shortages.outlets, master.mix),
        _reason=target.unreachable,
    )


def _score(problem: Problem, options: Options, master: Master) -> list[Estimate]:
    """Profit and throughput under the plan's own rules, on fresh draws or the whole history."""
    demand, outlets = problem.demand, Outlets(problem)
    scenarios = exact_scenarios(demand, FRESH_RATIO * options.samples, options.seed, fresh=True)
    shortages = Shortages(outlets, scenarios)
    least = partial(shortages.by_scenario, master.capacity)
    rules = zip(master.mix.shares, master.mix.ranks, strict=True)
    taken = sum(share * outlets.corner(ranks, least) for share, ranks in rules)
    revenue = (problem.price + np.zeros(demand._size)) @ shortages.demand
    profit = revenue - outlets.cost @ taken - master.unit_cost @ master.capacity
    figures = to_array(np.stack([profit, outlets.serves @ taken]))
    both = _estimate(figures, to_array(scenarios.weights), exact=isinstance(demand, Empirical))
    return [Estimate(*parts) for parts in zip(*jax.device_get(both), strict=True)]
