"""The derivative rule of stage 1: the envelope theorem for profit, and capacity's response.

The rule never looks inside the solver's loop, so its memory does not grow with the steps. Its
heavy parts see only values, not tangents, so every mode and every parameter shares their programs.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from flexjax.flow._network import Network
from flexjax.flow._routing import routes
from flexjax.model._demand import Empirical
from flexjax.model._problem import Problem
from flexjax.model._refusal import moves
from flexjax.solve._implicit import Conditions, capacity_change, conditions_of, find_windows
from flexjax.solve._objective import Instance, mean
from flexjax.solve._scoring import Estimate, estimate
from flexjax.solve._slopes import Response, Slopes, dot, money_effect, quantity_effect, respond
from flexjax.solve._smoothing import blur, large_sample, sample_size
from flexjax.solve._task import FRESH_RATIO, Result, Scenarios, Settings, instance_of, scenarios_of


class _Sample(NamedTuple):
    """Scenarios, stage 2 on them at the optimum, and the tangents of their inputs."""

    instance: Instance
    response: Response
    change: Instance


def result_tangent(
    problem: Problem, tangents: Problem, network: Network, settings: Settings, result: Result
) -> Result:
    """The tangent of `result`. The gap, the steps and the status are constants."""
    count, seed = sample_size(problem, settings), settings.seed

    def instances(problem: Problem) -> list[Instance]:
        scored = scenarios_of(problem.demand, FRESH_RATIO * settings.samples, seed, fresh=True)
        both = scored, large_sample(problem.demand, count, seed)
        return [instance_of(problem, network, each)._replace(network=None) for each in both]  # type: ignore[arg-type]

    (scored, large), changes = _jvp(instances, problem, tangents)
    blurred = blur(problem.demand, Scenarios(large.demand, large.weights), seed)
    scored = scored._replace(network=network)
    large = large._replace(network=network, demand=blurred.demand)
    margins = tangents.price, tangents.penalty, tangents.usage_cost
    split = any(moves(tangent) and tangent.shape for tangent in margins)
    paths = routes(problem.structure, len(large.unit_cost)) if split else None

    capacity = result.outcome.capacity
    windows = find_windows(large, capacity, blurred.absent, blurred.evidence)
    d_capacity, profit, throughput = _changes(
        conditions_of(large, paths, windows, blurred.blur),
        capacity,
        _Sample(scored, respond(scored, paths, capacity), changes[0]),
        _Sample(large, respond(large, None, windows.capacity), changes[1]),
        exact=isinstance(problem.demand, Empirical),
    )
    zero = jax.tree.map(_zero, result)
    outcome = zero.outcome._replace(capacity=d_capacity, profit=profit.mean)
    return zero._replace(outcome=outcome, profit=profit, throughput=throughput)


@partial(jax.jit, static_argnames="exact")
def _changes(
    conditions: Conditions, capacity: jax.Array, scored: _Sample, large: _Sample, exact: bool
) -> tuple[jax.Array, Estimate, Estimate]:
    """The tangents of capacity, profit and throughput. They are NaN if the input is invalid."""
    by_demand, whole = (
        part + 0 * capacity * part for part in capacity_change(conditions, large.change)
    )
    weights, change = scored.instance.weights, scored.change

    def summarise(pick: Callable[[Response], Slopes], direct: jax.Array, moved: jax.Array) -> Any:
        """`direct` is each scenario's change at fixed quantities; `moved` is capacity's."""
        slopes = pick(scored.response)
        each = direct + quantity_effect(slopes, whole, change.demand)
        primals = slopes.value, weights
        _, tangent = jax.jvp(partial(estimate, exact=exact), primals, (each, change.weights))
        # The mean's response to quantities comes from the better sample.
        through = quantity_effect(pick(large.response), moved, large.change.demand)
        centre = jax.jvp(mean, primals, (direct, change.weights))[1]
        centre += mean(through, large.instance.weights)
        return Estimate(centre, tangent.std, tangent.replicates - tangent.mean + centre)

    earned = money_effect(scored.response.served, scored.response.work, capacity[:, None], change)
    earned -= dot(change.penalty, scored.instance.demand)
    # By the envelope theorem capacity's response is worth nothing. Its part that follows demand is
    # kept all the same: on a kink, that is what turns one side's shadow prices into the optimum's.
    return (
        whole,
        summarise(lambda response: response.profit, earned, by_demand),
        summarise(lambda response: response.throughput, 0 * earned, whole),
    )


def _jvp(function: Callable[[Problem], Any], problem: Problem, tangents: Problem) -> Any:
    """`jax.jvp` in only the leaves that move, since others may refuse to be differentiated."""
    leaves, layout = jax.tree.flatten(problem)
    moving = {k: tangent for k, tangent in enumerate(jax.tree.leaves(tangents)) if moves(tangent)}

    def of_moving(values: dict[int, jax.Array]) -> Any:
        return function(layout.unflatten(values.get(k, leaf) for k, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, ({k: jnp.asarray(leaves[k]) for k in moving},), (moving,))


def _zero(value: jax.Array) -> Any:
    return np.zeros(value.shape, value.dtype if value.dtype.kind == "f" else jax.dtypes.float0)
