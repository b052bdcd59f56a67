"""Settling which pools open, where there are few sets to choose from: outer approximation.

An integer programme on the planes alone bounds every allowed structure, and names the one that
might do best. Solving that one leaves planes which stop it from promising too much again.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from flexjax.design._judge import Judge, Plan, Staff, best_of
from flexjax.design._menu import opening_rules
from flexjax.design._planes import Box, Planes, box_of
from flexjax.design._relax import Relaxation, with_fixed_cost

MOST_SETS = 31
_MOST_STRUCTURES = 60
_MOST_NODES = 20_000  # in all; a count and not a time, so that answers are repeatable
_SOLVER_ERROR = 2e-6  # allowed for, as a share of the greatest possible revenue
DEBUG = False


def settle(judge: Judge, pools: tuple[int, ...], planes: Planes, best: Plan) -> tuple[Plan, float]:
    """The best plan, and a bound on every allowed one. `planes` price `pools`."""
    box, bound, nodes = box_of(judge, pools, ()), np.inf, _MOST_NODES
    staff: Staff | None = best.staff
    tried: list[set[int]] = []
    while staff is not None and set(staff) not in tried and len(tried) < _MOST_STRUCTURES:
        tried.append(set(staff))
        if staff and not judge.rules.against(staff):
            chosen = np.isin(box.pools, list(staff))
            within = box_of(judge, pools, staff)._replace(limit=box.limit * chosen)
            solved = Relaxation(judge, within._replace(usable=within.limit > 0), staff, 0.4)
            planes.add(solved.planes.intercepts[2:], solved.planes.shadows[2:])
            best = best_of(best, with_fixed_cost(judge, solved))
        staff, promise, used = _most_promising(judge, box, planes, nodes)
        bound, nodes = min(bound, promise), nodes - used
        if DEBUG:
            print(len(tried), used, best.value, bound, staff)
        if bound - best.value <= judge.tolerance(best) or nodes <= 0:
            break
    return best, bound


def _most_promising(
    judge: Judge, box: Box, planes: Planes, nodes: int
) -> tuple[Staff | None, float, int]:
    """A structure if one was found, the bound, and the nodes spent.

    The unknowns are [M] capacities, the value before fixed costs, and [M] flags for open pools.
    """
    pools, count, money = box.pools.tolist(), len(box.pools), planes.unit * planes.price
    floor = np.array([judge.rules.floor(pool) for pool in pools])
    under, heights = planes.rows(box)
    opening, ends = opening_rules(tuple(pools), judge.rules)
    capacity = np.eye(count, count + 1)
    matrix = np.block(
        [
            [under, np.zeros((len(under), count))],
            [np.zeros((len(ends), count + 1)), opening.toarray()],
            [capacity, -np.diag(box.limit / planes.unit)],
            [-capacity, np.diag(floor / planes.unit)],
        ]
    )
    result = milp(
        np.r_[np.zeros(count), -1, np.full(count, judge.costs.fixed / money)],
        integrality=np.arange(2 * count + 1) > count,
        bounds=Bounds(
            np.r_[np.zeros(count), -np.inf, np.isin(pools, list(judge.rules.keep))],
            np.r_[np.full(count + 1, np.inf), np.ones(count)],
        ),
        constraints=LinearConstraint(matrix, ub=np.r_[heights, ends, np.zeros(2 * count)]),
        options={"node_limit": nodes, "mip_rel_gap": judge.tol / 10, "presolve": False},
    )
    if result.x is None:
        return None, np.inf, nodes
    sizes, opened = result.x[:count].clip(0) * planes.unit, result.x[count + 1 :] > 0.5
    staff = dict(zip(box.pools[opened].tolist(), sizes[opened].tolist(), strict=True))
    return staff, (_SOLVER_ERROR - result.mip_dual_bound) * money, result.mip_node_count
