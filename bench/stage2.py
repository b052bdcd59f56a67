"""Stage 2, value and shadow prices, against OR-Tools."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import flexjax as fj
from bench import cases, peers
from bench.timing import duration, machine, measure, print_table, ratio, require

SCENARIOS = 65_536


def compare(
    name: str, structure: fj.Structure, price: Any, target: int, copying: float
) -> list[Any]:
    capacity, demand = cases.routing(structure, SCENARIOS)
    on_device = jnp.asarray(demand)
    ours = measure(lambda: fj.recourse(structure, capacity, on_device, price))
    if np.ndim(price):
        values, theirs = peers.min_cost_flow(structure.matrix, capacity, demand, price)
    else:
        flows, theirs = peers.max_flow(structure.matrix, capacity, demand)
        values = price * flows
    result = jax.tree.map(lambda part: np.asarray(part, float), ours.result)
    dual = result.capacity_price @ capacity + (result.demand_price * demand).sum(axis=1)
    error = max(np.abs(result.value / values - 1).max(), np.abs(dual / values - 1).max())
    require(error < 1e-5, f"{name} is off by {error:.1e}")
    moved = on_device.nbytes + sum(part.nbytes for part in jax.tree.leaves(ours.result))
    each = ours.warm / SCENARIOS
    return [
        *(name, duration(theirs), duration(each), ratio(theirs / each), target, f"{error:.0e}"),
        *(duration(ours.first), f"{ours.busy:.1f}", f"{moved / ours.warm / copying:.0%}"),
    ]


def bandwidth() -> float:
    """Bytes read and written in a second by an in-place pass over an array far past any cache."""
    step = jax.jit(lambda x: x + 1, donate_argnums=0)
    held = [jnp.zeros(2**26, jnp.float32)]

    def once() -> jax.Array:
        held[0] = step(held[0])
        return held[0]

    return 2 * held[0].nbytes / measure(once).warm


def main() -> None:
    work: list[tuple[str, fj.Structure, Any, int]] = [
        (f"{build.__name__}, {n} skills", build(n), 50, 300)
        for n in (8, 30)
        for build in cases.NAMED
    ]
    for skills, pools, links, target in ((13, 9, 40, 5), (16, 8, 30, 5), (30, 30, 85, 1)):
        name = f"irregular {skills} × {pools}, {links} links"
        work.append((name, cases.irregular(skills, pools, links), 50, target))
    work += [(f"{b.__name__}, 8 prices", b(8), 30 + 5 * np.arange(8), 50) for b in cases.NAMED]
    copying = bandwidth()
    print_table(
        f"Stage 2: time for each of {SCENARIOS:,} scenarios. "
        f"Memory bandwidth is {copying / 1e9:.0f} GB/s.",
        [
            *("Structure", "OR-Tools", "flexjax", "Ratio", "Target", "Worst error"),
            *("First call", "Cores busy", "Share of bandwidth"),
        ],
        [compare(*case, copying) for case in work],
    )


if __name__ == "__main__":
    print(machine())
    main()
