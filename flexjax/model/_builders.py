"""The named structures. Each takes a number of skills, or a list of their names."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import combinations

import numpy as np

from flexjax._limits import MAX_POOLS, MAX_SKILLS
from flexjax.model._checks import check_count
from flexjax.model._structure import Structure

Skills = int | Sequence[str]


def dedicated(n: Skills) -> Structure:
    """One pool for each of `n` skills (a number, or a list of names)."""
    return _build(n, _singles)


def full(n: Skills) -> Structure:
    """One pool that holds all `n` skills."""
    return _build(n, lambda count: [range(count)])


def chain(n: Skills, k: int = 2) -> Structure:
    """`n` pools; pool j holds the `k` skills from j onwards, cyclically."""
    k = check_count("k", k, 1, MAX_SKILLS)
    return _build(n, lambda count: _links(count, k))


def nested(n: Skills) -> Structure:
    """`n` pools; pool j holds skills j to n - 1, so skill 0 is learned last."""
    return _build(n, lambda count: [range(j, count) for j in range(count)])


def overflow(n: Skills) -> Structure:
    """`n` dedicated pools, then one that holds every skill."""
    return _build(n, lambda count: [*_singles(count), range(count)])


def chained_overflow(n: Skills) -> Structure:
    """`n` dedicated pools, then the `n` pools of a 2-chain."""
    return _build(n, lambda count: [*_singles(count), *_links(count, 2)])


def pairs(n: Skills) -> Structure:
    """One pool for each pair of the `n` skills. A single skill gets one pool."""
    return _build(n, lambda count: list(combinations(range(count), min(2, count))))


BUILDERS: dict[str, Callable[[Skills], Structure]] = {
    "dedicated": dedicated,
    "chain": chain,
    "nested": nested,
    "overflow": overflow,
    "full": full,
    "chained_overflow": chained_overflow,
    "pairs": pairs,
}


def nested_by_volume(skills: Sequence[str], mean: np.ndarray) -> Structure:
    """The nested structure in which the skill with the highest mean demand is learned first."""
    rank = np.argsort(np.argsort(mean, kind="stable"))
    return Structure(nested(len(skills)).matrix[rank], skills)


def _singles(count: int) -> list[Iterable[int]]:
    return [[i] for i in range(count)]


def _links(count: int, k: int) -> list[Iterable[int]]:
    return [[(j + step) % count for step in range(k)] for j in range(count)]


def _build(n: Skills, pools_of: Callable[[int], Sequence[Iterable[int]]]) -> Structure:
    names = list(n) if isinstance(n, Iterable) and not isinstance(n, str) else None
    count = check_count("the number of skills", n if names is None else len(names), 1, MAX_SKILLS)
    pools = pools_of(count)
    matrix = np.zeros((count, check_count("the number of pools", len(pools), 1, MAX_POOLS)))
    for j, held in enumerate(pools):
        matrix[list(held), j] = 1
    return Structure(matrix, names)
