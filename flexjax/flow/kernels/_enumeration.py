"""A minimum cut by complete enumeration of the 2^I sets of skills.

A set costs the capacity of the pools that meet it, and the demand of the skills outside it. By the
max-flow min-cut theorem, the least such cost is the maximum flow.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from flexjax.backend._device import Device
from flexjax.flow.kernels._trellis import Cut, cheaper

_IN_REGISTERS = 4  # skills whose cuts are straight-line code, which XLA fuses into one loop


class EveryCut(NamedTuple):
    """Tries all 2^I cuts. Its shapes and its time do not depend on the structure."""

    pool_bits: np.ndarray  # [1, J]

    def cut(
        self, device: Device, capacity: jax.Array, demand: jax.Array, counted: jax.Array
    ) -> jax.Array:
        cuts = np.arange(2 ** len(demand), dtype=np.uint32)[:, None]
        costs = jnp.where(cuts & jnp.asarray(self.pool_bits) != 0, capacity, 0).sum(axis=1)
        rows = jnp.where(counted[:, None], demand, 0)
        inner = min(len(demand), _IN_REGISTERS)

        def settle(outer: jax.Array, best: Cut) -> Cut:
            """Try the cuts that take the set `outer` of the later skills."""
            first = outer << inner
            cost, bits = _knockout(jax.lax.dynamic_slice(costs, (first,), (2**inner,)), rows)
            for i in range(inner, len(demand)):
                cost += (1 - (first >> i & 1)).astype(cost.dtype) * rows[i]
            return cheaper(best, (cost, bits | first.astype(jnp.uint32)))

        if len(demand) == inner:
            return _knockout(costs, rows)[1][None]
        none = jnp.full_like(rows[0], jnp.inf), jnp.zeros(rows.shape[1], jnp.uint32)
        return jax.lax.fori_loop(0, len(cuts) >> inner, settle, none)[1][None]


def _knockout(costs: jax.Array, demand: jax.Array) -> Cut:
    """The cheapest cut of the first skills. Each round settles one, and halves the field."""
    field = [(costs[bits], jnp.uint32(bits)) for bits in range(len(costs))]
    while half := len(field) // 2:
        row = demand[half.bit_length() - 1]
        pairs = zip(field[:half], field[half:], strict=True)
        field = [cheaper((cost + row, bits), taken) for (cost, bits), taken in pairs]
    return field[0]
