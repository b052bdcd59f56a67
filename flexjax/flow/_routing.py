"""Optimal flows, from the general kernel.

A receiver's load never falls in that kernel, so opening receivers one level at a time gives the
earlier ones priority. First that finds how much each pool should work; then, with the roles
swapped, which skills get that work.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp

from flexjax.flow._device import in_blocks
from flexjax.flow._network import graph, padded_links
from flexjax.flow._preflow import Graph, Preflow, saturate
from flexjax.model._checks import is_quantity
from flexjax.model._structure import Structure


class Routes(NamedTuple):
    to_skills: Graph
    to_pools: Graph


@lru_cache(maxsize=256)
def routes(structure: Structure, pools: int | None = None) -> Routes:
    """Prepare a structure for routing, padded to `pools` pools."""
    links = padded_links(structure, pools)
    return Routes(graph(links), graph(links.T))


def link_flows(
    routes: Routes, capacity: jax.Array, demand: jax.Array, price: jax.Array, usage_cost: jax.Array
) -> jax.Array:
    """[D, I, N] optimal flows to [I, N] demand, from the pools `routes.to_skills.senders`.

    Invalid inputs are read as 0, so that the loops end.
    """
    capacity, demand = (jnp.where(is_quantity(x), x, 0) for x in (capacity, demand))
    price, usage_cost = (jnp.where(jnp.isfinite(x), x, 0) for x in (price, usage_cost))

    def solve(block: jax.Array) -> jax.Array:
        supply = jnp.broadcast_to(capacity[:, None], (len(capacity), block.shape[1]))
        work = _pool_work(routes.to_pools, supply, block, price, usage_cost)
        return _serve_by_price(routes.to_skills, work, block, price, usage_cost.min())

    flows = in_blocks(solve, demand, routes.to_skills.values_each)
    # Rounding can leave a trace of a pool's work to a skill that it loses money on.
    pays = price > jnp.take(usage_cost, routes.to_skills.senders, mode="clip")
    return jnp.where(pays[..., None], flows, 0)


def _pool_work(
    graph: Graph, capacity: jax.Array, demand: jax.Array, price: jax.Array, usage_cost: jax.Array
) -> jax.Array:
    """[J, N]: what each pool adds, to the cheaper pools' work, on the skills that pay for it."""

    def level(loop: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        cost, work = loop
        these = (usage_cost == cost)[:, None]

        def fill(state: Preflow, opened: jax.Array) -> tuple[Preflow, None]:
            return saturate(graph, state._replace(spare=jnp.where(opened, capacity, 0)))[0], None

        state = Preflow.empty(graph, jnp.where((price > cost)[:, None], demand, 0), capacity)
        state, _ = jax.lax.scan(fill, state, jnp.stack([(usage_cost < cost)[:, None], these]))
        dearer = jnp.where(usage_cost > cost, usage_cost, jnp.inf).min()
        return dearer, jnp.where(these, jnp.minimum(state.flow.sum(axis=0), capacity), work)

    # Pools that all cost the same need no ranking: each offers all that it has.
    first = jnp.where(usage_cost.min() == usage_cost.max(), jnp.inf, usage_cost.min())
    return jax.lax.while_loop(lambda loop: loop[0] < jnp.inf, level, (first, capacity))[1]


def _serve_by_price(
    graph: Graph, work: jax.Array, demand: jax.Array, price: jax.Array, floor: jax.Array
) -> jax.Array:
    def level(loop: tuple[jax.Array, Preflow]) -> tuple[jax.Array, Preflow]:
        top, state = loop
        opened = state._replace(spare=jnp.where((price == top)[:, None], demand, 0))
        return jnp.where(price < top, price, -jnp.inf).max(), saturate(graph, opened)[0]

    start = price.max(), Preflow.empty(graph, work, demand)
    return jax.lax.while_loop(lambda loop: loop[0] > floor, level, start)[1].flow


def by_pool(routes: Routes, flows: jax.Array) -> jax.Array:
    """[J, ...] totals of [D, I, ...] link flows."""
    flat = flows.reshape(-1, *flows.shape[2:])
    return jnp.take(flat, routes.to_skills.slots, axis=0, mode="fill", fill_value=0).sum(axis=0)


def as_matrix(routes: Routes, flows: jax.Array) -> jax.Array:
    """[I, J, ...] from [D, I, ...] link flows."""
    senders, receivers, _ = routes.to_skills
    matrix = jnp.zeros((senders.shape[1], receivers.shape[1], *flows.shape[2:]), flows.dtype)
    return matrix.at[jnp.arange(senders.shape[1]), senders].set(flows, mode="drop")
