"""General LP solvers in flexjax's place: MPAX under vmap, and the paper's method with HiGHS."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import flexjax as fj
from bench import cases, peers
from bench.timing import duration, machine, measure, print_table, ratio, require
from tests import oracle

SCENARIOS = 1024
DRAWS, STEPS = 256, 200


def mpax_flows(matrix: np.ndarray, capacity: np.ndarray, tolerance: float) -> Callable[..., Any]:
    """A jitted map from [N, I] demand to MPAX's maximum flows and duals."""
    from mpax import create_lp, r2HPDHG

    *_, by_skill, by_pool = oracle.incidence(matrix)
    rows = -sparse.vstack([by_skill, by_pool]).toarray()
    ones = jnp.ones(rows.shape[1])
    solver = r2HPDHG(eps_abs=tolerance, eps_rel=tolerance, iteration_limit=10_000)

    def solve(demand: jax.Array) -> tuple[jax.Array, jax.Array]:
        limits, none = -jnp.concatenate([demand, capacity]), rows[:0]
        lp = create_lp(-ones, none, limits[:0], rows, limits, 0 * ones, jnp.inf * ones, False)
        result = solver.optimize(lp)
        return result.primal_solution.sum(), result.dual_solution

    return jax.jit(jax.vmap(solve))


def against_mpax(build: Callable[[int], fj.Structure], tolerance: float) -> list[Any]:
    structure = build(8)
    capacity, demand = cases.routing(structure, SCENARIOS)
    exact, on_device = peers.max_flow(structure.matrix, capacity, demand)[0], jnp.asarray(demand)
    solve = mpax_flows(structure.matrix, capacity, tolerance)
    theirs = measure(lambda: solve(on_device)[0])
    ours = measure(lambda: fj.recourse(structure, capacity, on_device, 1).value)
    errors = [np.abs(np.asarray(each.result) / exact - 1).max() for each in (theirs, ours)]
    require(errors[1] < 1e-5, f"{build.__name__} is off by {errors[1]:.1e}")
    return [
        *(build.__name__, f"{tolerance:.0e}", duration(theirs.warm / SCENARIOS)),
        *(duration(ours.warm / SCENARIOS), ratio(theirs.warm / ours.warm)),
        *(" / ".join(f"{error:.0e}" for error in errors), duration(theirs.first)),
    ]


def paper_with_highs(problem: fj.Problem, capacity: np.ndarray) -> np.ndarray:
    """The paper's rule, with one warm-started LP for each draw at each step."""
    from highspy import Highs

    *_, by_skill, by_pool = oracle.incidence(problem.structure.matrix)
    rows = sparse.vstack([by_skill, by_pool]).tocsr()
    count, links = rows.shape
    indices, floor = np.arange(count, dtype=np.int32), np.full(count, -np.inf)
    solver = Highs()
    solver.silent()
    solver.addVars(links, np.zeros(links), np.full(links, np.inf))
    solver.changeColsCost(links, np.arange(links, dtype=np.int32), -problem.price * np.ones(links))
    solver.addRows(count, floor, np.ones(count), rows.nnz, rows.indptr, rows.indices, rows.data)

    def shadow_price(demand: np.ndarray) -> np.ndarray:
        solver.changeRowsBounds(count, indices, floor, np.concatenate([demand, capacity]))
        solver.run()
        return -np.array(solver.getSolution().row_dual[len(demand) :])

    turn, previous = 0, np.zeros_like(capacity)
    for k in range(1, STEPS + 1):
        prices = [shadow_price(demand) for demand in problem.demand.samples]
        gradient = np.mean(prices, axis=0) - problem.unit_cost
        turn = turn or k * bool((gradient * previous < 0).any())
        capacity = np.maximum(capacity + gradient / max(k - turn if turn else 1, 1), 0)
        previous = gradient
    return capacity


def against_the_papers_method(build: Callable[[int], fj.Structure]) -> list[Any]:
    demand = fj.Empirical(np.asarray(fj.Normal(cases.VOLUMES, cv=0.2).sample(DRAWS), float))
    problem = fj.Problem(build(8), demand, 50, 15, 1.3)
    start = np.full(len(problem.structure.pools), 100.0)
    began = time.perf_counter()
    capacity = paper_with_highs(problem, start)
    theirs = time.perf_counter() - began
    same = measure(lambda: fj.optimize(problem, method="paper", start=start, max_steps=STEPS))
    default = measure(lambda: fj.optimize(problem, start=start))
    best, reached = oracle.stage1(problem)[0], oracle.stage1(problem, capacity=capacity)[0]
    require(abs(same.result.profit / reached - 1) < 1e-3, f"the two runs on {build.__name__}")
    require(abs(best - default.result.profit) <= default.result.gap, build.__name__)
    return [
        *(build.__name__, duration(theirs), duration(same.warm), ratio(theirs / same.warm)),
        *(f"{1 - reached / best:.0e}", duration(default.warm)),
        f"{1 - default.result.profit / best:.0e}",
    ]


def main() -> None:
    print_table(
        f"MPAX (r2HPDHG, dense) under vmap: 8 skills, time for each of {SCENARIOS:,} scenarios.",
        [
            *("Structure", "Tolerance", "MPAX", "flexjax", "Ratio"),
            *("Worst error, MPAX / flexjax", "MPAX's first call"),
        ],
        [against_mpax(build, tolerance) for build in cases.NAMED for tolerance in (1e-4, 1e-5)],
    )
    print_table(
        f"The paper's method: 8 skills, {STEPS} steps on the same {DRAWS} draws, one problem.",
        [
            *("Structure", "With HiGHS for each draw", 'method="paper"', "Ratio"),
            *("Shortfall of both", "Default method", "Its shortfall"),
        ],
        [against_the_papers_method(build) for build in cases.NAMED],
    )


if __name__ == "__main__":
    print(machine())
    main()
