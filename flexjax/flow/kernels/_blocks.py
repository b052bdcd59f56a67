"""Running a kernel: on blocks of scenarios, which bounds its memory, and in blocks of steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from flexjax.backend._device import Device

_STEPS_UNTESTED = 4
_LANES = 16  # scenarios in a vector register


def block_size(device: Device, count: int, values_each: int) -> int:
    """The scenarios in each of equal blocks, where one scenario works on `values_each` numbers.

    Blocks fit a CPU's second-level cache, or a small part of an accelerator's memory, which a
    batch of problems shares.
    """
    values = 2**16 if device.is_cpu else device.memory // 64
    blocks = -(-count // max(4 * _LANES, values // values_each // _LANES * _LANES))
    return count if blocks <= 1 else -(-count // (blocks * _LANES)) * _LANES


def in_blocks(
    device: Device,
    solve: Callable[..., Any],
    demand: jax.Array,
    values_each: int,
    state: Any = None,
) -> Any:
    """Apply `solve` to blocks of [I, N] demand, and join its [..., block] results along N.

    Given a `state`, `solve(block, state)` also returns a state. The first block's goes to the rest.
    """
    skills, count = demand.shape
    size = block_size(device, count, values_each)

    def step(state: Any, block: tuple[Any, jax.Array]) -> tuple[Any, Any]:
        if state is None:
            return None, solve(block[1])
        results, found = solve(block[1], state)
        return jax.lax.cond(block[0], lambda: found, lambda: state), results

    if count == size:
        return solve(demand) if state is None else solve(demand, state)[0]
    blocks = jnp.pad(demand, ((0, 0), (0, -count % size))).reshape(skills, -1, size)
    first = jnp.arange(blocks.shape[1]) == 0
    return jax.tree.map(
        lambda part: jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1)[..., :count],
        jax.lax.scan(step, state, (first, blocks.transpose(1, 0, 2)))[1],
    )


def repeat_while(
    device: Device, test: Callable[[Any], Any], step: Callable[[Any], Any], state: Any
) -> Any:
    """A while loop whose extra steps are harmless. An accelerator has to wait at each test."""

    def steps(state: Any) -> Any:
        return jax.lax.fori_loop(0, _STEPS_UNTESTED, lambda _, state: step(state), state)

    return jax.lax.while_loop(test, step if device.is_cpu else steps, state)
