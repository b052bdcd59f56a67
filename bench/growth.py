"""How time grows at ten times the scenarios, the skills and the batch, for the 2-chain."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import flexjax as fj
from bench import cases, peers
from bench.timing import Timing, duration, machine, measure, print_table, require


def stage2(skills: int, scenarios: int) -> Timing:
    structure = fj.chain(skills)
    capacity, demand = cases.routing(structure, scenarios)
    on_device = jnp.asarray(demand)
    timing = measure(lambda: fj.recourse(structure, capacity, on_device, 1))
    exact, _ = peers.max_flow(structure.matrix, capacity, demand[:1000])
    require(np.allclose(timing.result.value[:1000], exact, rtol=1e-5), f"{skills} skills")
    return timing


def stage1(skills: int, scenarios: int, problems: int) -> Timing:
    demand = fj.Normal(np.geomspace(5, 640, skills), cv=0.2)
    costs = np.linspace(5, 30, problems)
    batch = [fj.Problem(fj.chain(skills), demand, 50, cost, 5) for cost in costs]
    timing = measure(lambda: fj.optimize(batch, samples=scenarios))
    require(all(solution.converged for solution in timing.result), "a gap above 1e-4")
    return timing


def rows(name: str, run: Callable[..., Timing], **sizes: int) -> list[list[str]]:
    """The base case, then each of its sizes in turn multiplied by ten."""
    base = run(**sizes)
    timings = {", ".join(f"{size:,} {what}" for what, size in sizes.items()): base}
    for what, size in sizes.items():
        timings[f"{10 * size:,} {what}"] = run(**sizes | {what: 10 * size})
    return [
        [name, size, duration(each.warm), f"{each.warm / base.warm:.1f}", duration(each.first)]
        for size, each in timings.items()
    ]


def main() -> None:
    print_table(
        "Growth: the time for a whole call.",
        ["Work", "Size", "Warm", "Growth", "First call"],
        rows("Stage 2", stage2, skills=10, scenarios=65_536)
        + rows("Stage 1", stage1, skills=10, scenarios=2048, problems=16),
    )


if __name__ == "__main__":
    print(machine())
    main()
