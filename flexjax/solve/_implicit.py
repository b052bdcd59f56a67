"""The implicit function theorem for the best capacity.

At the optimum, each pool in use has zero marginal profit. That stays so if the change in profit
caused by a change of inputs is the same at a little more of the pool as at a little less. So the
difference of the two gradients is one row of the Hessian and of the cross terms at once. On a
sample the true Hessian is zero; the window between the two points is what smooths it.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from flexjax.flow._network import meets
from flexjax.flow._routing import Routes
from flexjax.solve._gpa import maximise
from flexjax.solve._objective import Instance, is_valid, levels_of, mean, plane_at, region_of
from flexjax.solve._slopes import dot, money_effect, respond

_TOL = 1e-7
_FEWEST = 8  # a direction in which fewer scenarios change their shadow prices counts as flat
_WIDEST = 0.6  # of the chance of a shortage, or of a surplus if that is smaller
_NARROWEST = 1e-7  # of the range of a pool's capacity
_HALVINGS = 14


class Windows(NamedTuple):
    capacity: jax.Array  # [J]: the optimum of the blurred sample
    ends: jax.Array  # [2, J]: for each pool, a little less and a little more
    unit: jax.Array  # [J]: the most that one scenario adds to the gradient; inf if not in use


class Conditions(NamedTuple):
    """How J optimality conditions depend on each input, and the inverse for capacity."""

    inverse: jax.Array  # [J, J]
    demand: jax.Array  # [J, I, N]
    weights: jax.Array  # [J, N]
    served: jax.Array  # [I, J] or [1, J]
    work: jax.Array  # [J, J] or [1, J]
    capacity: jax.Array  # [J, J]


@jax.jit
def find_windows(
    instance: Instance, capacity: jax.Array, absent: jax.Array, evidence: jax.Array
) -> Windows:
    """Refine `capacity` on a blurred sample, and find how far to vary each pool around it."""
    links = meets(instance.network.skill_bits[:, :, None], instance.network.pool_bits[:, None])
    allowed = (capacity > 0) | (links & absent[:, None]).any(axis=0)
    barred = instance._replace(
        unit_cost=jnp.where(allowed, instance.unit_cost, instance.price.max())
    )
    steps = jnp.where(is_valid(instance), 200 + 40 * len(capacity), 0)
    best = maximise(barred, jnp.asarray(_TOL, capacity.dtype), steps, capacity).capacity
    levels, region = levels_of(instance), region_of(instance)
    unit = region.margin / (instance.weights > 0).sum()

    def window(pool: jax.Array) -> tuple[jax.Array, jax.Array]:
        def gradient(value: jax.Array) -> jax.Array:
            return plane_at(instance, levels, best.at[pool].set(value)).gradient[pool]

        cost, margin, first = instance.unit_cost[pool], region.margin[pool], gradient(0 * best[0])
        tail = jnp.maximum(jnp.minimum(cost, margin - cost), unit[pool])
        # The usual bandwidth for a density, set in probability so that it suits any shape.
        fall = tail * jnp.minimum(1.5 * (evidence * tail / margin) ** -0.2, _WIDEST)
        # Near zero capacity it narrows, so as to stay centred.
        fall = jnp.maximum(jnp.clip(first, fall / 4, fall), 2 * _FEWEST * unit[pool])

        def end(side: jax.Array) -> jax.Array:
            def moved(power: jax.Array) -> jax.Array:
                return jnp.maximum(best[pool] + side * region.limit[pool] * _NARROWEST**power, 0)

            def halve(k: jax.Array, power: jax.Array) -> jax.Array:
                nearer = power + (0.5 ** (k + 1)).astype(power.dtype)
                return jnp.where(side * gradient(moved(nearer)) <= -fall, nearer, power)

            return moved(jax.lax.fori_loop(0, _HALVINGS, halve, 0 * side))

        return jax.lax.map(end, jnp.array([-1, 1], best.dtype)), first > 0

    ends, pays = jax.lax.map(window, jnp.arange(len(best)))
    return Windows(best, ends.T, jnp.where((best > 0) & pays, unit, jnp.inf))


@jax.jit
def conditions_of(
    instance: Instance, routes: Routes | None, windows: Windows, blur: jax.Array
) -> Conditions:
    """Difference the gradient of mean profit, in every input, across each pool's window."""
    shares = instance.weights / instance.weights.sum()

    def row(pool: jax.Array) -> tuple[jax.Array, ...]:
        both = jax.lax.map(
            lambda end: respond(instance, routes, windows.capacity.at[pool].set(end)),
            windows.ends[:, pool],
        )
        profit, _, served, work = jax.tree.map(lambda pair: pair[1] - pair[0], both)
        centred = profit.value - mean(profit.value, instance.weights)
        by_node = (mean(part, instance.weights) for part in (profit.capacity, served, work))
        return profit.demand * shares, centred / instance.weights.sum(), *by_node

    demand, weights, hessian, served, work = jax.lax.map(row, jnp.arange(len(windows.capacity)))
    width = windows.ends[1] - windows.ends[0]
    # A window no wider than the blur lies on a kink, which holds capacity still as money changes.
    free = width * -jnp.diag(hessian) > 3 * (jnp.abs(demand) * blur).sum(axis=(1, 2))
    return Conditions(
        _least_norm_inverse(hessian, windows.unit),
        demand,
        weights * free[:, None],
        served.T * free,
        work.T * free,
        jnp.diag(width * free),
    )


def _least_norm_inverse(hessian: jax.Array, unit: jax.Array) -> jax.Array:
    """Invert on the pools in use, and leave out the directions in which profit is flat."""
    used = unit < jnp.inf
    left, counts, right = jnp.linalg.svd(hessian * used / unit[:, None])
    inverse = dot(right.T * jnp.where(counts > _FEWEST, 1 / counts, 0), left.T)
    return inverse * used[:, None] / unit


def capacity_change(conditions: Conditions, change: Instance) -> tuple[jax.Array, jax.Array]:
    """[J] change in the best capacity: the part caused by demand, and the whole."""
    inverse, demand, weights, served, work, capacity = conditions
    by_demand = -dot(inverse, dot(demand.reshape(len(demand), -1), change.demand.ravel()))
    by_money = dot(weights, change.weights) + money_effect(served, work, capacity, change)
    return by_demand, by_demand - dot(inverse, by_money)
