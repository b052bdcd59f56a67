"""The best capacity in whole heads, by branch and cut.

All boxes share the master's limits, which hold everywhere. So a move of any size, such as closing
twenty pools to open one, is weighed on them before it costs a pass over the scenarios.
"""

from __future__ import annotations

from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from flexjax.solve._master import Master
from flexjax.solve._programme import Vertex

_WHOLE = 1e-6
_ROOT_ROUNDS, _ROUNDS = 40, 2


class _Box(NamedTuple):
    bound: float
    serial: float  # settles ties, so that arrays are never compared
    lower: np.ndarray
    upper: np.ndarray


def branch_and_cut(master: Master, start: np.ndarray, max_steps: int) -> None:
    """Improve the plan and the bound until they meet, or the steps run out."""
    for capacity in (np.round(start), _round_in_turn(start), np.floor(start), np.ceil(start)):
        master.visit(capacity)
    waiting: list[_Box] = []
    box, closed = _Box(master.bound, 0, 0 * master.top, master.top), np.inf
    while master.steps < max_steps and master.bound < master.good_enough:
        vertex = _tighten(master, box, _ROUNDS if master.steps else _ROOT_ROUNDS)
        box = box._replace(bound=max(box.bound, vertex.bound))
        if box.bound >= master.good_enough or (box.lower == box.upper).all():
            closed = min(closed, box.bound)
            box = heappop(waiting) if waiting else box._replace(bound=np.inf)
        else:  # Diving into the nearer half finds good plans early.
            box, other = _split(master, box, vertex)
            heappush(waiting, other)
        master.bound = min(closed, box.bound, waiting[0].bound if waiting else np.inf, master.cost)
        if box.bound == np.inf:
            break


def _round_in_turn(capacity: np.ndarray) -> np.ndarray:
    """Round each pool, carrying what is left to the next, so that the total is kept."""
    return np.diff(np.round(np.cumsum(capacity)), prepend=0)


def _tighten(master: Master, box: _Box, rounds: int) -> Vertex:
    """Solve within a box, drawing limits around the answer for some rounds."""
    vertex = master.solve(box.lower, box.upper)
    for _ in range(rounds):
        if vertex.bound >= master.good_enough:
            break
        nearest = np.round(vertex.point) + 0.0
        master.visit(nearest)
        if np.abs(vertex.point - nearest).max() > _WHOLE:
            master.measure(vertex.point)
            master.measure(np.floor(vertex.point + _WHOLE))
        vertex = master.solve(box.lower, box.upper)
    return vertex


def _split(master: Master, box: _Box, vertex: Vertex) -> tuple[_Box, _Box]:
    """Two boxes with every whole capacity that could beat the best plan, the nearer first."""
    with np.errstate(divide="ignore", over="ignore"):
        room = np.floor((master.cost - vertex.bound) / np.abs(vertex.reduced_cost))
    lower = np.where(vertex.reduced_cost < 0, np.maximum(box.lower, box.upper - room), box.lower)
    upper = np.where(vertex.reduced_cost > 0, np.minimum(box.upper, box.lower + room), box.upper)
    if (lower == upper).all():
        lower, upper = box.lower, box.upper
    point = np.clip(vertex.point, lower, upper)
    fraction = np.abs(point - np.round(point))
    pool = np.where(lower < upper, fraction * master.unit_cost + _WHOLE * fraction, -1).argmax()
    here, edge = np.arange(len(point)) == pool, min(np.floor(point[pool]), upper[pool] - 1)
    down = _Box(box.bound, -master.steps, lower, np.where(here, edge, upper))
    up = _Box(box.bound, -master.steps, np.where(here, edge + 1, lower), upper)
    return (down, up) if point[pool] - edge < 0.5 else (up, down)
