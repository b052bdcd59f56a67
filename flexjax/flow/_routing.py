"""Optimal flows, by the greedy method: one push-relabel run for each level of price.

A receiver's load never falls in that kernel, so opening receivers one level at a time gives the
earlier ones priority. First that finds how much each pool should work; then, with the roles
swapped, which skills get that work.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp

from flexjax.flow._network import Routes
from flexjax.flow.kernels._blocks import in_blocks
from flexjax.flow.kernels._push_relabel import Graph, Preflow, saturate
from flexjax.model._checks import is_quantity


def route(
    routes: Routes, capacity: jax.Array, demand: jax.Array, price: jax.Array, usage_cost: jax.Array
) -> jax.Array:
    """[D, I, N] optimal flows, from the pools `routes.to_skills.senders`.

    Only the order of the prices matters. Invalid quantities are read as 0, so that the loops end.
    """
    capacity, demand = (jnp.where(is_quantity(x), x, 0) for x in (capacity, demand))

    def solve(block: jax.Array) -> jax.Array:
        supply = jnp.broadcast_to(capacity[:, None], (len(capacity), block.shape[1]))
        work = _pool_work(routes.to_pools, supply, block, price, usage_cost)
        return _serve_by_price(routes.to_skills, work, block, price, usage_cost.min())

    flows = in_blocks(routes.device, solve, demand, routes.to_skills.values_each)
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
            return saturate(graph, state._replace(spare=jnp.where(opened, capacity, 0))), None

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
        return jnp.where(price < top, price, -jnp.inf).max(), saturate(graph, opened)

    start = price.max(), Preflow.empty(graph, work, demand)
    return jax.lax.while_loop(lambda loop: loop[0] > floor, level, start)[1].flow
