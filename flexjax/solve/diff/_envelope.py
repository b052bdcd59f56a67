"""Partial derivatives of profit and throughput at a fixed capacity, by the envelope theorem.

An LP's value moves with its inputs as its Lagrangian does, with the optimal flows and duals held
still. So the kernels are never differentiated, and memory does not grow with their steps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from flexjax.flow._stage2 import Prices
from flexjax.solve._risk import risk_weights
from flexjax.solve._saa import Instance, mean
from flexjax.solve.score._values import capacity_cost

# From [2, N] profit and throughput, and the instance that they were found on, to one or more means.
Summary = Callable[[jax.Array, Instance], jax.Array]


def linear_model(instance: Instance, capacity: jax.Array) -> jax.Array:
    """[2, N] profit and throughput in each scenario, with their first derivatives in every input.

    A network without flows stands for prices that move together, and so do penalties and usage
    costs. Then only the total flow matters, which the cut kernels give.
    """
    still, point = jax.lax.stop_gradient((instance, capacity))
    stage, demand = still.stage(), still.demand
    both = stage.duals(point, demand), stage.throughput_duals(point, demand)
    flows = stage.flows(point, demand) if still.network.routes is not None else None

    # Not matrix products: run backwards over many scenarios, those round worse than sums.
    def by_quantity(duals: Any) -> jax.Array:
        more = (duals.capacity.T * (capacity - point)[:, None]).sum(axis=0)
        return duals.value + more + (duals.demand.T * (instance.demand - demand)).sum(axis=0)

    def by_money(prices: Prices) -> jax.Array:
        if flows is None:
            served = both[1].value
            lost = prices.penalty[0] * (demand.sum(axis=0) - served)
            return jnp.stack([(prices.price[0] - prices.usage_cost[0]) * served - lost, 0 * served])
        earned, load = flows.value(prices, demand), flows.load(prices)
        used = [(duals.capacity.T * load).sum(axis=0) for duals in both]
        return jnp.stack([earned - used[0], -used[1]])

    profit = by_quantity(both[0]) - capacity_cost(instance, capacity)
    money = by_money(instance.prices)
    return jnp.stack([profit, by_quantity(both[1])]) + (money - jax.lax.stop_gradient(money))


def objective(figures: jax.Array, instance: Instance) -> jax.Array:
    """What stage 1 maximises."""
    return (risk_weights(instance.risk, figures[0], instance.weights) * figures[0]).sum()


def other_means(figures: jax.Array, instance: Instance) -> jax.Array:
    """Mean throughput and, under a risk, mean profit and the CVaR."""
    profit, throughput = mean(figures, instance.weights)
    if instance.risk is None:
        return throughput[None]
    tail_alone = instance._replace(risk=instance.risk._replace(weight=1))
    return jnp.stack([throughput, profit, objective(figures, tail_alone)])


def partials(
    summary: Summary, instance: Instance, capacity: jax.Array
) -> tuple[Instance, jax.Array]:
    """A summary's derivatives in the instance's arrays, and in [J] capacity."""

    def summarised(inputs: Instance, capacity: jax.Array) -> jax.Array:
        return summary(linear_model(inputs._replace(network=instance.network), capacity), inputs)

    return jax.jacrev(summarised, (0, 1))(instance.arrays(), capacity)
