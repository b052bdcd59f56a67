"""Stage 1 for a problem that is being traced by jit, vmap or grad."""

from __future__ import annotations

import jax

from flexjax.flow._network import network
from flexjax.model._problem import Problem
from flexjax.solve._task import Result, Settings, draws_of, padded_pools, solve_task, task_of

_solve = jax.jit(solve_task, static_argnums=0)


def solve_traced(problem: Problem, settings: Settings) -> Result:
    """Solve one problem inside the caller's trace."""
    net = network(problem.structure, padded_pools(problem.structure))
    task = task_of(problem, net, draws_of(problem.demand, settings), settings)
    return _solve(settings.program, task)
