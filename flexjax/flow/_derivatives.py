"""The derivative rules of stage 2: shadow prices for quantities, and flows for prices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from flexjax.flow._levels import Levels, throughput_levels, value_levels
from flexjax.flow._network import Network
from flexjax.flow._routing import (
    Routes,
    by_pool,
    exact_slope,
    hair,
    linearly,
    link_flows,
    scan_slopes,
)
from flexjax.flow._value import Priced, checked_recourse, priced_values, values
from flexjax.model._refusal import moves, refuse_second_derivative

# Each function takes (network, routes, capacity [J], demand [I, N], price, usage_cost).
Arguments = tuple[Any, ...]


@jax.custom_jvp
def recourse_of(network: Network, routes: Routes, *inputs: jax.Array) -> Priced:
    """`checked_recourse`, differentiable."""
    return checked_recourse(network, *inputs)


@jax.custom_jvp
def value_of(network: Network, routes: Routes, *inputs: jax.Array) -> jax.Array:
    """[N] values of stage 2 for valid input, differentiable. Prices are [I] and [J]."""
    return values(network, value_levels(*inputs[2:]), *inputs[:2])


@jax.custom_jvp
def throughput_of(network: Network, routes: Routes, *inputs: jax.Array) -> jax.Array:
    """[N] total optimal flows for valid input, differentiable. Prices are [I] and [J]."""
    return values(network, throughput_levels(*inputs[2:]), *inputs[:2])


def _quantity_effect(priced: Priced, tangents: Arguments) -> jax.Array:
    value, capacity_price, demand_price = priced
    change = jnp.zeros_like(value)
    if moves(tangents[2]):
        change += (capacity_price * tangents[2]).sum(axis=1)
    if moves(tangents[3]):
        change += (demand_price * tangents[3].T).sum(axis=1)
    return change


def _by_node(primals: Arguments, price: Any, usage_cost: Any) -> tuple[jax.Array, jax.Array]:
    """Prices and usage costs, or their tangents, as [I] and [J]."""
    capacity, demand = primals[2:4]
    return (
        jnp.zeros(len(demand), demand.dtype) + (price if moves(price) else 0),
        jnp.zeros_like(capacity) + (usage_cost if moves(usage_cost) else 0),
    )


def earnings(routes: Routes, flows: jax.Array, prices: tuple[jax.Array, ...]) -> jax.Array:
    """[N] what [D, I, N] flows earn at [I] prices and [J] usage costs."""
    earned = (flows.sum(axis=0) * prices[0][:, None]).sum(axis=0)
    return earned - (by_pool(routes, flows) * prices[1][:, None]).sum(axis=0)


def _value_tangent(priced: Priced, primals: Arguments, tangents: Arguments) -> jax.Array:
    change = _quantity_effect(priced, tangents)
    if not moves(tangents[4:]):
        return change
    flows = link_flows(*primals[1:4], *_by_node(primals, *primals[4:]))
    return change + earnings(primals[1], flows, _by_node(primals, *tangents[4:]))


def _shadow_tangents(
    priced: Priced, primals: Arguments, tangents: Arguments
) -> tuple[jax.Array, jax.Array]:
    """A shadow price is what the flows' response to its quantity earns."""
    _, capacity_price, demand_price = priced
    if not moves(tangents[4:]):
        return jnp.zeros_like(capacity_price), jnp.zeros_like(demand_price)
    _, routes, capacity, demand = primals[:4]
    prices, changes = _by_node(primals, *primals[4:]), _by_node(primals, *tangents[4:])

    def earned(changes: tuple[jax.Array, jax.Array]) -> jax.Array:
        def earn(carry: None, slope: jax.Array, _: None) -> tuple[None, jax.Array]:
            return carry, earnings(routes, slope, changes)

        return scan_slopes(exact_slope, earn, None, None, routes, capacity, demand, *prices)[1].T

    rows = linearly(earned, changes)
    # Demand of 0 cannot fall. Its shadow price is its margin over the cheapest usage cost.
    idle = jnp.where(demand_price > 0, changes[0] - changes[1][prices[1].argmin()], 0)
    return rows[:, : len(capacity)], jnp.where(demand.T > 0, rows[:, len(capacity) :], idle)


def _slopes(levels_of: Callable[..., Levels], primals: Arguments, tangents: Arguments) -> Priced:
    """The sum over levels with its shadow prices, where demand of 0 is priced for a little more."""
    network, _, capacity, demand, *prices = primals
    levels = levels_of(*prices)
    value, capacity_price, demand_price = priced_values(network, levels, capacity, demand)
    if moves(tangents[3]):
        raised = jnp.where(demand > 0, demand, hair(capacity))
        rising = priced_values(network, levels, capacity, raised)[2]
        demand_price = jnp.where(demand.T > 0, demand_price, rising)
    return value, capacity_price, demand_price


def _recourse_jvp(primals: Arguments, tangents: Arguments) -> tuple[Priced, Priced]:
    priced = recourse_of(*primals)
    shadows = _shadow_tangents(priced, primals, tangents)
    return priced, (_value_tangent(priced, primals, tangents), *shadows)


def _value_jvp(primals: Arguments, tangents: Arguments) -> tuple[jax.Array, jax.Array]:
    primals = refuse_second_derivative(primals)
    priced = _slopes(value_levels, primals, tangents)
    return priced[0], _value_tangent(priced, primals, tangents)


def _throughput_jvp(primals: Arguments, tangents: Arguments) -> tuple[jax.Array, jax.Array]:
    priced = _slopes(throughput_levels, refuse_second_derivative(primals), tangents)
    return priced[0], _quantity_effect(priced, tangents)


recourse_of.defjvp(_recourse_jvp, symbolic_zeros=True)
value_of.defjvp(_value_jvp, symbolic_zeros=True)
throughput_of.defjvp(_throughput_jvp, symbolic_zeros=True)
