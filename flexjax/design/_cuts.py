"""Minimum cuts for candidate structures, in a form that lets many share one compiled program."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from flexjax.design._sets import links_of
from flexjax.flow._layers import lay_out
from flexjax.flow._network import Network, network
from flexjax.flow._trellis import Trellis, word_bits
from flexjax.model._structure import Structure

MOST_ENUMERATED = 10  # skills
_IN_REGISTERS = 4  # skills whose cuts are straight-line code, which XLA fuses into one loop
_GENERAL_WIDTH = 4096  # a trellis this wide costs about as much as the general kernel

_Cut = tuple[jax.Array, jax.Array]  # [N] costs, and [N] bits


class EveryCut(NamedTuple):
    """Tries all 2^I cuts. Its shapes and its time do not depend on the structure."""

    pool_bits: np.ndarray  # [1, J]

    def cut(self, capacity: jax.Array, demand: jax.Array, counted: jax.Array) -> jax.Array:
        cuts = np.arange(2 ** len(demand), dtype=np.uint32)[:, None]
        tolls = jnp.where(cuts & jnp.asarray(self.pool_bits) != 0, capacity, 0).sum(axis=1)
        rows = jnp.where(counted[:, None], demand, 0)
        inner = min(len(demand), _IN_REGISTERS)

        def settle(outer: jax.Array, best: _Cut) -> _Cut:
            """Try the cuts that take the set `outer` of the later skills."""
            first = outer << inner
            cost, bits = _knockout(jax.lax.dynamic_slice(tolls, (first,), (2**inner,)), rows)
            for i in range(inner, len(demand)):
                cost += (1 - (first >> i & 1)).astype(cost.dtype) * rows[i]
            return _cheaper(best, (cost, bits | first.astype(jnp.uint32)))

        if len(demand) == inner:
            return _knockout(tolls, rows)[1][None]
        none = jnp.full_like(rows[0], jnp.inf), jnp.zeros(rows.shape[1], jnp.uint32)
        return jax.lax.fori_loop(0, len(cuts) >> inner, settle, none)[1][None]


def _knockout(tolls: jax.Array, demand: jax.Array) -> _Cut:
    """The cheapest cut of the first skills. Each round settles one, and halves the field."""
    field = [(tolls[bits], jnp.uint32(bits)) for bits in range(len(tolls))]
    while half := len(field) // 2:
        row = demand[half.bit_length() - 1]
        pairs = zip(field[:half], field[half:], strict=True)
        field = [_cheaper((cost + row, bits), taken) for (cost, bits), taken in pairs]
    return field[0]


def _cheaper(fewer: _Cut, more: _Cut) -> _Cut:
    """The cut with fewer skills wins ties, as in the other kernels."""
    return jax.tree.map(partial(jnp.where, more[0] < fewer[0]), more, fewer)


class Cuts(NamedTuple):
    """Stands in for a `Network`. Pools past those of the kernel are empty, and are only priced."""

    kernel: EveryCut | Network
    skill_bits: np.ndarray  # [words, I]
    pool_bits: np.ndarray  # [words, C]

    def cut(self, capacity: jax.Array, demand: jax.Array, counted: jax.Array) -> jax.Array:
        return self.kernel.cut(capacity[: self.kernel.pool_bits.shape[1]], demand, counted)


def cuts_of(links: np.ndarray, staffed: int, slots: int) -> Any:
    """Prepare [I, C] links. Only the first `staffed` pools, padded to `slots`, have capacity."""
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
    # A trellis gathers from tables, which takes many times as long for each state.
    return 16 * skills * (inner.moves.shape[-1] if isinstance(inner, Trellis) else _GENERAL_WIDTH)


def narrow_additions(pools: np.ndarray, wanted: np.ndarray, skills: int, width: int) -> list[int]:
    """The places of the first `wanted` sets that can join `pools` within a trellis's `width`.

    A skill is pending from its own layer until the last that it shares a pool with, and
    doubles the width meanwhile. No skill joins over two new sets, as prices overrate a third.
    """
    layers = lay_out(links_of([0, *pools], skills), _GENERAL_WIDTH)
    order, layer = np.array(layers.order if layers else range(skills)), np.arange(skills)

    def reach(sets: np.ndarray) -> np.ndarray:
        """[I, J] by layer: the last layer of each set that holds the skill, and else -1."""
        held = links_of(sets, skills)[order]
        return np.where(held, (held * layer[:, None]).max(axis=0), -1)

    def widths(last: np.ndarray) -> np.ndarray:
        return 2 ** ((layer <= layer[:, None]) & (last > layer[:, None])).sum(axis=1)

    last, joined, chosen = reach(pools).max(axis=1, initial=-1), np.zeros(skills), []
    allowed = np.maximum(widths(last), width)
    for place, own in enumerate(reach(wanted).T):
        if (joined[own >= 0] < 2).all() and (widths(np.maximum(last, own)) <= allowed).all():
            last, joined = np.maximum(last, own), joined + (own >= 0)
            chosen.append(place)
    # The kernel finds its own order of skills, which may be a worse one.
    while chosen and not lay_out(links_of([*pools, *wanted[chosen]], skills), width):
        chosen = chosen[: len(chosen) // 2]
    return chosen
