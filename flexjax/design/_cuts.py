"""Minimum cuts for candidate structures, in a form that lets many share one compiled program."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from flexjax.flow._device import in_blocks
from flexjax.flow._network import Network, network
from flexjax.flow._trellis import Trellis, word_bits
from flexjax.model._structure import Structure

MOST_ENUMERATED = 10  # skills
GENERAL_WIDTH = 4096  # a trellis this wide costs about as much as the general kernel


class EveryCut(NamedTuple):
    """Tries all 2^I cuts. Its shapes and its time do not depend on the structure."""

    pool_bits: np.ndarray  # [1, J]

    def cut(self, capacity: jax.Array, demand: jax.Array, counted: jax.Array) -> jax.Array:
        cuts = np.arange(2 ** len(demand), dtype=np.uint32)[:, None]
        tolls = jnp.where(cuts & jnp.asarray(self.pool_bits) != 0, capacity, 0).sum(axis=1)
        rows = jnp.where(counted[:, None], demand, 0)
        return in_blocks(lambda block: _cheapest(tolls, block), rows, len(cuts) // 2)


def _cheapest(tolls: jax.Array, demand: jax.Array) -> jax.Array:
    """A knockout: each round settles the last skill left, and halves the cuts. Skipping wins ties."""
    cost, bits = tolls[:, None], jnp.zeros((len(tolls), 1), jnp.uint32)
    for i in reversed(range(len(demand))):
        half = 1 << i
        skip, take = cost[:half] + demand[i], cost[half:]
        better = take < skip
        cost, bits = (
            jnp.where(better, take, skip),
            jnp.where(better, bits[half:] | half, bits[:half]),
        )
    return bits


class Cuts(NamedTuple):
    """Stands in for a `Network`. Pools past those of the kernel are empty, and are only priced."""

    kernel: EveryCut | Network
    skill_bits: np.ndarray  # [words, I]
    pool_bits: np.ndarray  # [words, C]

    def cut(self, capacity: jax.Array, demand: jax.Array, counted: jax.Array) -> jax.Array:
        return self.kernel.cut(capacity[: self.kernel.pool_bits.shape[1]], demand, counted)


def cuts_of(links: np.ndarray, staffed: int, slots: int) -> Any:
    """Prepare [I, C] links. Only the first `staffed` pools, padded to `slots`, may have capacity."""
    if len(links) <= MOST_ENUMERATED:
        bits = word_bits(np.arange(len(links)))
        pool_bits = bits @ links.astype(np.uint32)
        return Cuts(EveryCut(pool_bits[:, :slots]), bits, pool_bits)
    kernel = network(Structure(links[:, : max(staffed, 1)]), slots, unroll=False, shared=True)
    return Cuts(kernel, kernel.skill_bits, kernel.skill_bits @ links.astype(np.uint32))


def effort(cuts: Cuts) -> int:
    """The states that the kernel visits in one scenario: a measure of time that is repeatable."""
    skills = cuts.skill_bits.shape[1]
    if isinstance(cuts.kernel, EveryCut):
        return 2**skills
    inner = cuts.kernel.kernel
    return skills * (inner.moves.shape[-1] if isinstance(inner, Trellis) else GENERAL_WIDTH)
