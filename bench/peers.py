"""The solvers that flexjax is measured against. Each reuses its model, and runs on one core."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from scipy.optimize import linprog

from tests import oracle

# OR-Tools takes whole numbers, so quantities go in as multiples of this.
GRAIN = 2.0**-12


def highs_stage1(
    problem: Any, samples: int = 2048, time_limit: float | None = None
) -> tuple[float, float]:
    """HiGHS's interior point on the extensive form: (profit, seconds), building it not counted.

    The profit is NaN if the time limit was reached.
    """
    form = oracle.extensive_form(problem, samples)
    options = {} if time_limit is None else {"time_limit": time_limit}
    start = time.perf_counter()
    result = linprog(-form.gain, form.rows, form.limits, method="highs-ipm", options=options)
    seconds = time.perf_counter() - start
    return (form.profit(-result.fun) if result.success else float("nan")), seconds


def _whole(values: np.ndarray) -> np.ndarray:
    return np.rint(np.asarray(values, float) / GRAIN).astype(np.int64)


def _arcs(matrix: np.ndarray, capacity: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tails, heads and capacities: source to skills, skills to pools, pools to sink."""
    (skills, pools), (skill, pool) = matrix.shape, np.nonzero(matrix)
    source, sink = skills + pools, skills + pools + 1
    tails = np.concatenate([np.full(skills, source), skill, skills + np.arange(pools)])
    heads = np.concatenate([np.arange(skills), skills + pool, np.full(pools, sink)])
    limits = np.concatenate([np.zeros(skills), np.full(len(skill), 2**40), _whole(capacity)])
    return tails.astype(np.int32), heads.astype(np.int32), limits.astype(np.int64)


def max_flow(matrix: np.ndarray, capacity: np.ndarray, demand: np.ndarray) -> tuple[Any, float]:
    """OR-Tools' maximum flow and minimum cut for each row: (flows, seconds for each)."""
    from ortools.graph.python.max_flow import SimpleMaxFlow

    solver, source = SimpleMaxFlow(), sum(matrix.shape)
    entries = solver.add_arcs_with_capacity(*_arcs(matrix, capacity))[: len(matrix)]
    rows, flows = _whole(demand), []
    start = time.perf_counter()
    for row in rows:
        solver.set_arcs_capacity(entries, row)
        solver.solve(source, source + 1)
        flows.append(solver.optimal_flow())
        solver.get_source_side_min_cut()
    return GRAIN * np.array(flows), (time.perf_counter() - start) / len(rows)


def min_cost_flow(
    matrix: np.ndarray, capacity: np.ndarray, demand: np.ndarray, price: np.ndarray
) -> tuple[Any, float]:
    """OR-Tools' minimum-cost flow, for whole prices: (values, seconds for each), with no duals."""
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    solver, source = SimpleMinCostFlow(), sum(matrix.shape)
    arcs = _arcs(matrix, capacity)
    costs = np.pad(-price.astype(np.int64), (0, len(arcs[0]) - len(price)))
    entries = solver.add_arcs_with_capacity_and_unit_cost(*arcs, costs)[: len(matrix)]
    # All capacity is sent, and what serves no demand goes straight to the sink.
    supply = int(_whole(capacity).sum())
    solver.add_arc_with_capacity_and_unit_cost(source, source + 1, supply, 0)
    solver.set_node_supply(source, supply)
    solver.set_node_supply(source + 1, -supply)
    rows, values = _whole(demand), []
    start = time.perf_counter()
    for row in rows:
        solver.set_arc_capacities(entries, row)
        solver.solve()
        values.append(-solver.optimal_cost())
    return GRAIN * np.array(values), (time.perf_counter() - start) / len(rows)
