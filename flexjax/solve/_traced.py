"""Stage 1 for a problem that is being traced by jit, vmap or grad."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import jax

from flexjax._errors import InputError
from flexjax.flow._network import Network, network
from flexjax.model._checks import Values
from flexjax.model._copula import guard_correlation
from flexjax.model._problem import Problem
from flexjax.model._refusal import refuse_invalid, refuse_second_derivative
from flexjax.solve._derivatives import result_tangent
from flexjax.solve._task import Result, Settings, draws_of, padded_pools, solve_task, task_of

_solve_task = jax.jit(solve_task, static_argnums=0)


def solve_traced(problem: Problem, settings: Settings) -> Result:
    """Solve one problem inside the caller's trace. The optimum is differentiable."""
    problem = problem._with(demand=guard_correlation(problem.demand))
    return _solve(replace(settings, start=None), problem, settings.start)


def _network(problem: Problem) -> Network:
    return network(problem.structure, padded_pools(problem.structure))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(settings: Settings, problem: Problem, start: Values | None) -> Result:
    draws = draws_of(problem.demand, settings)
    task = task_of(problem, _network(problem), draws, replace(settings, start=start))
    return _solve_task(settings.program, task)


@partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Result, Result]:
    if settings.program.method == "paper":
        raise InputError(
            "method='paper' can stop far from the optimum, so it has no derivative; use 'gpa'"
        )
    if settings.program.traced_steps:
        raise InputError("the steps in a trace have no derivative; leave out trace=True")
    problem, start = refuse_second_derivative(primals)
    result = _solve(settings, problem, start)
    refuse_invalid(result.profit.mean)
    return result, result_tangent(problem, tangents[0], _network(problem), settings, result)
