"""The derivative rules of stage 2: shadow prices for quantities, and flows for prices."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from flexjax.flow._levels import throughput_levels, value_levels
from flexjax.flow._network import Network
from flexjax.flow._routing import Routes, by_pool, link_flows
from flexjax.flow._value import Priced, checked_recourse, priced_values, values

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


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero)


def _quantity_effect(priced: Priced, tangents: Arguments) -> jax.Array:
    value, capacity_price, demand_price = priced
    change = jnp.zeros_like(value)
    if _moves(tangents[2]):
        change += (capacity_price * tangents[2]).sum(axis=1)
    if _moves(tangents[3]):
        change += (demand_price * tangents[3].T).sum(axis=1)
    return change


def _by_node(primals: Arguments, price: Any, usage_cost: Any) -> tuple[jax.Array, jax.Array]:
    """Prices and usage costs, or their tangents, as [I] and [J]."""
    capacity, demand = primals[2:4]
    return (
        jnp.zeros(len(demand), demand.dtype) + (price if _moves(price) else 0),
        jnp.zeros_like(capacity) + (usage_cost if _moves(usage_cost) else 0),
    )


def _value_tangent(priced: Priced, primals: Arguments, tangents: Arguments) -> jax.Array:
    change = _quantity_effect(priced, tangents)
    if not any(map(_moves, tangents[4:])):
        return change
    _, routes, capacity, demand, *prices = primals
    flows = link_flows(routes, capacity, demand, *_by_node(primals, *prices))
    price, usage_cost = _by_node(primals, *tangents[4:])
    earned = (flows.sum(axis=0) * price[:, None]).sum(axis=0)
    return change + earned - (by_pool(routes, flows) * usage_cost[:, None]).sum(axis=0)


def _shadow_tangents(
    priced: Priced, primals: Arguments, tangents: Arguments
) -> tuple[jax.Array, jax.Array]:
    """Each shadow price is the distance from a node's own price or cost to another's."""
    _, capacity_price, demand_price = priced
    if not any(map(_moves, tangents[4:])):
        return jnp.zeros_like(capacity_price), jnp.zeros_like(demand_price)
    price, usage_cost = _by_node(primals, *primals[4:])
    d_price, d_usage_cost = _by_node(primals, *tangents[4:])
    marks = jnp.concatenate([price, usage_cost])
    ranked = jnp.sort(marks)
    tied = ranked[:, None] == marks
    moved = jnp.where(tied, jnp.concatenate([d_price, d_usage_cost]), 0).sum(axis=1) / tied.sum(1)

    def other(mark: jax.Array) -> jax.Array:
        return moved[jnp.searchsorted((ranked[1:] + ranked[:-1]) / 2, mark)]

    return (
        jnp.where(capacity_price > 0, other(usage_cost + capacity_price) - d_usage_cost, 0),
        jnp.where(demand_price > 0, d_price - other(price - demand_price), 0),
    )


def _recourse_jvp(primals: Arguments, tangents: Arguments) -> tuple[Priced, Priced]:
    priced = recourse_of(*primals)
    shadows = _shadow_tangents(priced, primals, tangents)
    return priced, (_value_tangent(priced, primals, tangents), *shadows)


def _value_jvp(primals: Arguments, tangents: Arguments) -> tuple[jax.Array, jax.Array]:
    priced = recourse_of(*primals)
    return priced[0], _value_tangent(priced, primals, tangents)


def _throughput_jvp(primals: Arguments, tangents: Arguments) -> tuple[jax.Array, jax.Array]:
    network, _, capacity, demand, *prices = jax.lax.stop_gradient(primals)
    priced = priced_values(network, throughput_levels(*prices), capacity, demand)
    return throughput_of(*primals), _quantity_effect(priced, tangents)


recourse_of.defjvp(_recourse_jvp, symbolic_zeros=True)
value_of.defjvp(_value_jvp, symbolic_zeros=True)
throughput_of.defjvp(_throughput_jvp, symbolic_zeros=True)
