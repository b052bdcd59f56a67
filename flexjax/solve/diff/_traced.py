"""Stage 1 for a problem that is being traced by jit, vmap or grad, and its derivative rule."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from flexjax._errors import InputError
from flexjax.backend._padding import to_array
from flexjax.model._compiled import Program
from flexjax.model._problem import Problem
from flexjax.model._refusal import moves, refuse_invalid, refuse_second_derivative
from flexjax.model._tree import is_traced
from flexjax.model.demand._copula import guard_correlation
from flexjax.model.demand._sobol import fresh_scores
from flexjax.solve._batch import blocks_of, solve_blocks
from flexjax.solve._task import (
    FRESH_RATIO,
    Result,
    Settings,
    draws_of,
    given_up,
    method_for,
    network_of,
    solve_task,
    task_of,
)
from flexjax.solve.diff._jacobian import (
    Linearised,
    Moving,
    along,
    linearise,
    objective_row,
    response_rows,
    scored_tangents,
)
from flexjax.solve.diff._smoothing import sample_size
from flexjax.solve.diff._steering import fetch
from flexjax.solve.score._estimate import Estimate

_solve_task = Program(solve_task, quick=False, static_argnums=0)


def solve_traced(problem: Problem, settings: Settings) -> Result:
    """Solve one problem inside the caller's trace. The optimum is differentiable."""
    problem = problem._with(demand=guard_correlation(problem.demand))
    given = {name: getattr(settings, name) for name in ("start", "seed", "tol")}
    traced = {name: value for name, value in given.items() if is_traced(value)}
    static: dict[str, Any] = dict.fromkeys(traced)
    result = _optimum(replace(settings, **static), problem, traced)
    refuse_invalid(result.profit.mean)
    if problem.fill_rate is None:
        return result
    free = _optimum(replace(settings, **static), problem._with(fill_rate=None), traced).outcome
    return result._replace(target_cost=given_up(result.outcome, free.maximised, free.gap))


def _solve(problem: Problem, settings: Settings, **network: bool) -> Result:
    draws = draws_of(problem.demand, settings)
    method, net = method_for(problem, settings), network_of(problem, settings.device, **network)
    return _solve_task(method, task_of(problem, net, draws, method, settings))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(settings: Settings, problem: Problem, traced: dict[str, Any]) -> Result:
    return _solve(problem, replace(settings, **traced))


@partial(_optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Result, Result]:
    problem, traced = refuse_second_derivative(primals)
    settings = replace(settings, **traced)
    check_differentiable(problem, settings)
    moving = Moving.of(problem, jax.tree.map(moves, tangents[0]), settings.device)
    known = not is_traced(primals)
    # With known values, step outside the caller's trace to use the programs of a plain call.
    with jax.core.eval_context() if known else nullcontext():
        if known:
            problem = jax.tree.map(np.asarray, problem)
            result = solve_one(problem, settings)
        else:
            result = _solve(problem, settings, unroll=False, shared=True)
        at = linearise(problem, settings, moving, result.outcome)
        gradient = [rows[0] for rows in fetch(objective_row(at, moving))]
        fresh = to_array(
            fresh_scores(problem.demand._size, FRESH_RATIO * settings.samples, settings.seed)
        )

    changes = moving.chosen(tangents[0])
    objective = along(gradient, changes)
    capacity, profit, *estimates = _responses(moving, at, fresh, changes, objective)
    zero = jax.tree.map(_zero, result)
    if problem.risk is None:
        profit, objective = profit._replace(mean=objective), None
    else:
        estimates[-1] = estimates[-1]._replace(mean=objective)
    outcome = zero.outcome._replace(capacity=capacity, profit=profit.mean, objective=objective)
    return result, Result(outcome, profit, *estimates)


# A checkpoint puts its work off to the backward pass, which skips it if no result is used.
@partial(jax.checkpoint, static_argnums=0, prevent_cse=False)
def _responses(
    moving: Moving,
    at: Linearised,
    fresh: jax.Array,
    changes: list[jax.Array],
    objective: jax.Array,
) -> tuple[Any, ...]:
    """The tangents of capacity, and of the estimates in a `Result`."""
    capacity = at.capacity
    rows = along(response_rows(at, moving), changes)
    response, (throughput, *risky) = rows[: len(capacity)], rows[len(capacity) :]
    profit, cvar = risky or (objective, None)
    scored = scored_tangents(at.problem, moving, fresh, capacity, (response, changes))
    # Standard errors move as their own scenarios do, around the better estimate of each mean.
    return response, *(
        own and Estimate(centre, own.std, own.replicates - own.mean + centre)
        for centre, own in zip((profit, throughput, cvar, objective), scored, strict=True)
    )


def check_differentiable(problem: Problem, settings: Settings) -> None:
    """Refuse an optimum that has no derivative, or whose derivative would not fit in memory."""
    if not (method := method_for(problem, settings)).reaches_optimum:
        raise InputError(
            f"method={method.name!r} can stop far from the optimum, so it has no derivative; "
            "use 'gpa'"
        )
    if method.traced_steps:
        raise InputError("the steps in a trace have no derivative; leave out trace=True")
    sample_size(problem, settings.samples)


def solve_one(problem: Problem, settings: Settings) -> Result:
    """An untraced solve, in the working precision even if it was finished in float64."""
    ((_, _, result),) = solve_blocks(blocks_of([problem], settings), settings)
    return jax.tree.map(lambda x: np.asarray(x[0], jax.dtypes.canonicalize_dtype(x.dtype)), result)


def _zero(value: jax.Array) -> Any:
    return np.zeros(value.shape, value.dtype if value.dtype.kind == "f" else jax.dtypes.float0)
