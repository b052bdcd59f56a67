"""Compile the programs that a T4 would be given, and fail if one does not compile or fit.

Start it with `make gpu-check`, which installs the CUDA compiler. It proves no speed.
"""

from __future__ import annotations

import sys
import traceback
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from itertools import cycle, islice, product
from typing import Any

import jax
import numpy as np

from bench import t4

# Before flexjax is imported, so that its programs are seen as they are launched.
jax.jit = t4.Watched  # type: ignore[assignment]

import flexjax as fj  # noqa: E402
from bench import cases  # noqa: E402
from bench.timing import print_table  # noqa: E402
from flexjax.backend._batching import IN_FLIGHT, Batcher, Sized  # noqa: E402
from flexjax.backend._device import as_accelerator, current_device  # noqa: E402
from flexjax.model._compiled import shape_of  # noqa: E402

MANY = 20_000  # problems: more than any chunk holds


def checking(see: Callable[[Sized], None]) -> AbstractContextManager[None]:
    return Batcher.of(current_device()).checking(t4.compile_for_t4, see)


def _normal(skills: int, cv: float = 0.3) -> fj.Normal:
    return fj.Normal(np.geomspace(20, 200, skills), cv=cv)


def _problems(structure: fj.Structure, **terms: Any) -> list[fj.Problem]:
    """Sixty-four, which vary as a grid's cells do."""
    demands = [_normal(len(structure.skills), cv) for cv in (0.3, 0.1, 0.2, 0.4)]
    settings = product((1, 0.5, 2, 5), (15, 5, 25, 35), demands)
    return [fj.Problem(structure, d, 50, cost, flex, **terms) for flex, cost, d in settings]


def _with_rates() -> list[fj.Problem]:
    structure = cases.irregular(13, 9, 40)
    return _problems(structure, rate=np.random.default_rng(0).uniform(0.7, 1.3, (13, 9)))


def _derivative() -> None:
    def figures(price: jax.Array) -> jax.Array:
        solution = fj.optimize(fj.Problem(fj.chain(3), _normal(3), price, 15, 2))
        return solution.profit + solution.capacity.sum()

    jax.jit(jax.vmap(jax.grad(figures)))(np.linspace(40, 60, 6, dtype=np.float32).reshape(2, 3))


def _simulation() -> None:
    queue = fj.Queue(fj.chain(3), [0.1, 0.06, 0.03], [180, 240, 300], patience=400)
    fj.simulate(queue, [16, 14, 12])


# Each batch: its problems, its method, and how many of them to count loops on.
BATCHES: dict[str, tuple[Callable[[], list[fj.Problem]], str, int]] = {
    "chain3": (lambda: _problems(fj.chain(3)), "gpa", 64),
    "chain8": (lambda: _problems(fj.chain(8)), "gpa", 16),
    "chain3-cvar": (lambda: _problems(fj.chain(3), risk=fj.CVaR(0.1, 0.5)), "gpa", 16),
    "chain3-targets": (lambda: _problems(fj.chain(3), fill_rate=[0.98] * 3), "gpa", 4),
    "pairs8": (lambda: _problems(fj.pairs(8)), "gpa", 1),
    "pairs10": (lambda: _problems(fj.pairs(10)), "gpa", 1),
    "pairs10-primal-dual": (lambda: _problems(fj.pairs(10)), "primal_dual", 1),
    "40x50-primal-dual": (lambda: _problems(cases.irregular(40, 50, 150)), "primal_dual", 1),
    "40x50-targets": (
        lambda: _problems(cases.irregular(40, 50, 150), fill_rate=[0.99] * 40),
        "primal_dual",
        1,
    ),
    "rates": (_with_rates, "gpa", 1),
    "rates-primal-dual": (_with_rates, "primal_dual", 1),
}
CALLS: dict[str, Callable[[], Any]] = {
    "derivative": _derivative,
    "search": lambda: fj.search(_normal(6), 50, 15, 2, max_skills=3),
    "simulator": _simulation,
}


class _Seen(Exception):
    """Stops a batch once its programs are compiled, since a whole chunk is too much for a CPU."""


def check_batch(name: str) -> tuple[str, int, list[tuple[Any, int]], t4.Trips]:
    """What is in a chunk, the bytes in flight, its programs, and the trips of their loops."""
    make, method, counted = BATCHES[name]
    problems, counts, seen = make(), t4.Trips(Counter(), Counter()), []

    def see(sized: Sized) -> None:
        seen.append(sized)
        raise _Seen

    with t4.named_loops(), checking(see), suppress(_Seen):
        fj.optimize(list(islice(cycle(problems), MANY)), method=method)
    with t4.named_loops(counts):
        fj.optimize(problems[:counted], method=method)
    (layout, compiled, _), *_ = seen
    held = IN_FLIGHT * max(map(t4.bytes_needed, compiled))
    return f"{layout.places:,} in {layout.lanes:,} lanes", held, [(c, 1) for c in compiled], counts


def check_call(name: str) -> tuple[str, int, list[tuple[Any, int]], t4.Trips]:
    """The same for one whole call, with every program that it launches and how often."""
    compiled: dict[Any, Any] = {}
    launched: Counter[Any] = Counter()
    counts = t4.Trips(Counter(), Counter())

    def watch(program: Any, *arguments: Any, **options: Any) -> None:
        key = program, shape_of((arguments, options))
        launched[key] += 1
        if key not in compiled:
            compiled[key] = t4.compile_for_t4(program, *arguments, **options)

    with t4.named_loops(), checking(lambda sized: None), t4.watching(watch):
        CALLS[name]()
    with t4.named_loops(counts):
        CALLS[name]()
    held = IN_FLIGHT * max(map(t4.bytes_needed, compiled.values()))
    programs = [(program, launched[key]) for key, program in compiled.items()]
    return f"one call, {len(programs)} programs", held, programs, counts


def row(name: str) -> list[str]:
    with as_accelerator("gpu", t4.MEMORY):
        work, held, programs, counts = (check_batch if name in BATCHES else check_call)(name)
    kernels, waits = 0.0, defaultdict[str, float](float)
    for program, times in programs:
        each, causes = t4.launches(program.as_text(), counts)
        kernels += times * each
        for cause, count in causes.items():
            waits[cause] += times * count
    causes_text = ", ".join(
        f"{cause} {waits[cause]:,.0f}" for cause in sorted(waits, key=waits.__getitem__)[:-4:-1]
    )
    return [
        *(name, work, f"{held / 1e9:.2g} GB", "yes" if held <= t4.MEMORY else "NO"),
        *(f"{kernels:,.0f}", f"{sum(waits.values()):,.0f}", causes_text),
    ]


def main(names: list[str]) -> None:
    known = [*BATCHES, *CALLS]
    if unknown := set(names) - set(known):
        sys.exit(f"There is no case {min(unknown)!r}; choose from {', '.join(known)}.")
    rows = []
    for name in names or known:
        try:
            rows.append(row(name))
        except Exception as error:  # the other cases are still worth seeing
            traceback.print_exc()
            rows.append([name, type(error).__name__, "", "NO", "", "", ""])
        print(*rows[-1], sep="; ", file=sys.stderr, flush=True)  # the table is minutes away
    print_table(
        f"Compiled for a T4 with {t4.MEMORY / 1e9:.0f} GB free, by jax {jax.__version__}. Memory "
        f"is for {IN_FLIGHT} launches in flight. A batch's counts are for one problem a lane.",
        ["Case", "Work", "Memory", "Compiles and fits", "Kernels", "Host waits", "Most waits in"],
        rows,
    )
    if failed := [each[0] for each in rows if each[3] != "yes"]:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
