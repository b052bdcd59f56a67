"""The compiled program that runs one function over a chunk of tasks.

A CPU takes the tasks one at a time, so each stays in its cache and waits for no other. An
accelerator takes many in lockstep under `vmap`, one in each lane. Either way a chunk says how many
of its places are filled, so one program serves any number, and the empty places cost nothing.
"""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from flexjax.backend._threads import stop_if_abandoned
from flexjax.model._compiled import Program

Work = Callable[[Any, Any], Any]  # of what all tasks share, and one task
_FIRST_STEPS, _SECONDS = 4, 0.25  # of a long task's first launch, and of those that follow


class Iterative(ABC):
    """Work that can pause, to give a finished task's lane to another, or to let Ctrl-C in."""

    @abstractmethod
    def __call__(self, shared: Any, task: Any) -> Any:
        """The whole of the work."""

    @abstractmethod
    def start(self, shared: Any, task: Any) -> tuple[Any, Any]:
        """What is worked out once, and the first state."""

    @abstractmethod
    def advance(
        self, shared: Any, task: Any, fixed: Any, state: Any, steps: Any = None
    ) -> tuple[Any, jax.Array]:
        """The state a few `steps` on, and whether it is the last. A last one must not change."""

    @abstractmethod
    def finish(self, shared: Any, task: Any, fixed: Any, state: Any) -> Any:
        """The result."""


def compiled_as(**options: bool) -> Callable[[Work], Work]:
    """Ask for a function's `compiler_options`, for when it is the work of a chunk."""

    def marked(work: Work) -> Work:
        vars(work).update(options)
        return work

    return marked


class Chunk(NamedTuple):
    """Stacked tasks. Each device takes an equal part of every leading axis."""

    tasks: Any  # [places, ...]
    count: Any  # [1] for each device: its filled places, which come first
    table: Any = None  # [slots, ...] large inputs, which several tasks may read
    slot: Any = None  # [places]

    @property
    def places(self) -> int:
        return len(jax.tree.leaves(self.tasks)[0])

    def task(self, place: jax.Array) -> Any:
        """One task, paired with its entry of the table if there is one."""
        task = _take(self.tasks, place)
        return task if self.table is None else (task, _take(self.table, self.slot[place]))


@lru_cache(maxsize=256)
def chunk_program(work: Work, devices: tuple[jax.Device, ...], lanes: int | None) -> Program:
    """The jitted function of `shared` and a `Chunk`, in so many `lanes`, or else task by task.

    Work may ask for `compiler_options`, by attributes named after its arguments.
    """

    def run_chunk(shared: Any, chunk: Chunk) -> Any:
        if lanes and isinstance(work, Iterative):
            return _in_rounds(work, lanes, shared, chunk)
        return _in_blocks(lambda s, c, k: work(s, c.task(k)), lanes, shared, chunk)

    if len(devices) == 1:
        return Program(run_chunk, **_options(work))
    mesh, split = Mesh(np.array(devices), ("tasks",)), PartitionSpec("tasks")
    specs = PartitionSpec(), split
    return Program(
        jax.shard_map(run_chunk, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False),
        in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs),
        **_options(work),
    )


def _options(work: Work) -> dict[str, Any]:
    return {key: getattr(work, key, False) for key in ("quick", "narrow")}


class Stages:
    """A chunk of one long task, in launches that are short enough for Ctrl-C to stop between."""

    def __init__(self, work: Iterative) -> None:
        def program(stage: Callable[..., Any]) -> Program:
            def of_chunk(shared: Any, chunk: Chunk, *rest: Any) -> Any:
                return stage(shared, chunk.task(jnp.int32(0)), *rest)

            return Program(of_chunk, **_options(work))

        self._start, self._advance = program(work.start), program(work.advance)
        self._finish = program(work.finish)

    def __call__(self, shared: Any, chunk: Chunk) -> Any:
        given, steps, over = jax.device_put((shared, chunk)), _FIRST_STEPS, False
        fixed, state = self._start(*given)
        while not over:
            stop_if_abandoned()
            began = time.perf_counter()
            state, last = self._advance(*given, fixed, state, np.int32(steps))
            over, taken = bool(last), time.perf_counter() - began
            steps = int(np.clip(steps * _SECONDS / taken, 1, 16 * steps))
        return jax.tree.map(lambda x: np.asarray(x)[None], self._finish(*given, fixed, state))

    def calls(self, *given: Any) -> list[tuple[Any, ...]]:
        """Each jitted function, followed by its arguments, for the shapes that are `given`."""
        held = self._start.jitted(*given).eval_shape(*given)
        stages = (self._start, ()), (self._advance, (*held, np.int32(0))), (self._finish, held)
        return [(stage.jitted(*given, *rest), *given, *rest) for stage, rest in stages]


stages = lru_cache(maxsize=256)(Stages)


def _in_blocks(each: Callable[..., Any], lanes: int | None, shared: Any, chunk: Chunk) -> Any:
    """`each(shared, chunk, place)`, stacked, for as many blocks of `lanes` as hold a task."""
    width = lanes or 1

    def block(shared: Any, chunk: Chunk, first: jax.Array) -> Any:
        if lanes is None:
            return jax.tree.map(lambda x: x[None], each(shared, chunk, first))
        return jax.vmap(partial(each, shared, chunk))(first + jnp.arange(lanes, dtype=np.int32))

    if chunk.places == width:
        return block(shared, chunk, jnp.int32(0))
    # Under jit, asking for the shapes does not trace the work a second time.
    traced = jax.jit(block)

    def fill(number: jax.Array, results: Any) -> Any:
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=number * width, axis=0)
        return jax.tree.map(put, results, traced(shared, chunk, number * width))

    shapes = traced.eval_shape(shared, chunk, chunk.count[0])
    empty = jax.tree.map(lambda x: jnp.zeros((chunk.places, *x.shape[1:]), x.dtype), shapes)
    return jax.lax.fori_loop(np.int32(0), (chunk.count[0] + width - 1) // width, fill, empty)


def _in_rounds(work: Iterative, lanes: int, shared: Any, chunk: Chunk) -> Any:
    """Each round gives the lanes to the first tasks that are not over."""
    fixed, first = _in_blocks(lambda s, c, k: work.start(s, c.task(k)), lanes, shared, chunk)

    def advance(place: jax.Array, state: Any) -> tuple[Any, jax.Array]:
        return work.advance(shared, chunk.task(place), _take(fixed, place), state)

    def one_round(carried: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        states, over = carried
        if chunk.places == lanes:
            return jax.vmap(advance)(jnp.arange(lanes), states)
        # The sort is stable, so spare lanes take places in the first block, which were started.
        chosen = jnp.argsort(over, stable=True)[:lanes]
        moved = jax.vmap(advance)(chosen, _take(states, chosen))
        return jax.tree.map(
            lambda old, new: old.at[chosen].set(new, unique_indices=True), carried, moved
        )

    empty = jnp.arange(chunk.places) >= chunk.count[0]
    last, _ = jax.lax.while_loop(
        lambda carried: ~(carried[1] | empty).all(), one_round, (first, empty)
    )

    def finish(held: tuple[Any, Any], chunk: Chunk, place: jax.Array) -> Any:
        return work.finish(held[0], chunk.task(place), *_take(held[1], place))

    return _in_blocks(finish, lanes, (shared, (fixed, last)), chunk)


def _take(tree: Any, places: jax.Array) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x).at[places].get(mode="promise_in_bounds"), tree)
