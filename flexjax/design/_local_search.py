"""Local search over which pools are open: they merge, shut, open, and trade skills.

Neighbours race in batches and the losers stop early, which is successive halving, as described in
scikit-learn's documentation of `HalvingGridSearchCV`.
"""

from __future__ import annotations

import random
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from flexjax.design._evaluator import BURST, Candidate, Evaluator, Staff, best_of
from flexjax.design._rules import NO_RULES, Pools, Rules, is_flexible, links_of, members, parents

_BUDGET = 60_000_000  # of `Evaluator.spent`
_ROUND_BUDGET = 1_000_000
_MOST_NEIGHBOURS = 512
_SEMIFINALISTS, _FINALISTS = 24, 4
_NEW_SETS = 3  # by each measure of promise


class LocalSearch:
    """Improves structures whose pools come from `columns`."""

    def __init__(self, evaluator: Evaluator, columns: Pools) -> None:
        self._evaluator = evaluator
        self._sets, self._columns = np.array(columns), frozenset(columns)
        self._random = random.Random(evaluator.scenarios.seed)
        self._end = evaluator.spent + _BUDGET
        self._seen: set[frozenset[int]] = set()

    def fit(self, staff: Staff) -> Candidate | None:
        """An allowed plan near `staff`, if one is found. Pools merge or shut until few enough."""
        rules = self._evaluator.rules
        loose = replace(rules, max_pools=NO_RULES.max_pools)
        allowed = {pool: size for pool, size in staff.items() if pool in self._columns}
        plan = self._race([], self._distinct([allowed], loose))
        while plan and (excess := len(plan.staff) - rules.max_pools) > 0:
            staff, count = plan.staff, len(plan.staff)
            thin = self._distinct(list(thinned(staff, rules)), loose)
            bulk = [each for each in thin if 1 < count - len(each) <= excess // 4]
            near = [] if bulk else self._neighbours(staff, loose, shrinking=True)
            fewer = [each for each in near if len(each) < count]
            plan = self._race(fewer, bulk[-1:] or [e for e in thin[:1] if len(e) < count])
        return plan

    def descend(self, plan: Candidate) -> Candidate:
        """Take the best change until none gains, an earlier path is met, or work runs out."""
        evaluator, rules = self._evaluator, self._evaluator.rules
        while frozenset(plan.staff) not in self._seen and evaluator.spent < self._end:
            staff = plan.staff
            self._seen.add(frozenset(staff))
            new, smallest = self._promising(staff), sorted(staff, key=staff.__getitem__)[:2]
            favoured: list[Staff] = [{**staff, pool: 0.0} for pool in new]
            favoured += [{**without(staff, old), pool: 0.0} for old in smallest for pool in new]
            favoured += thinned(staff, rules) if evaluator.costs.fixed or rules.min_capacity else []
            near = self._neighbours(staff, rules, new=new)
            found = self._race(
                near, [e for e in self._distinct(favoured) if e.keys() != staff.keys()]
            )
            if found is None or found.value <= plan.value + evaluator.tolerance(plan) / 10:
                break
            plan = found
        return plan

    def simplify(self, plan: Candidate, least: float) -> Candidate:
        """Shut as many small pools as can go while the value stays at `least` or more."""
        evaluator, end = self._evaluator, self._evaluator.spent + _BUDGET // 4
        while evaluator.spent < end:
            staff = plan.staff
            alone = [without(staff, pool) for pool in sorted(staff, key=staff.__getitem__)]
            candidates = self._distinct([*thinned(staff, evaluator.rules), *alone[1:3]])
            candidates = [each for each in candidates if len(each) < len(staff)]
            steps = self._affordable(staff, BURST)
            good = [p for p in evaluator.improve(candidates, steps, 0.1) if p.value >= least]
            if not good:
                break
            plan = max(good, key=lambda each: (-len(each.staff), each.value))
        return plan

    def _affordable(self, staff: Staff, count: int) -> int:
        """As much of a `count` of steps or neighbours as suits a structure's kernel."""
        return min(max(_ROUND_BUDGET // self._evaluator.effort(staff), 8), count)

    def _distinct(self, candidates: Sequence[Staff], rules: Rules | None = None) -> list[Staff]:
        """The candidates that can be mended, each structure once."""
        found: dict[frozenset[int], Staff] = {}
        for each in candidates:
            if (staff := mended(each, rules or self._evaluator.rules, self._columns)) is not None:
                found.setdefault(frozenset(staff), staff)
        return list(found.values())

    def _neighbours(
        self, staff: Staff, rules: Rules, new: Sequence[int] = (), shrinking: bool = False
    ) -> list[Staff]:
        """Allowed structures one change away: as many as a round can afford."""
        most = self._affordable(staff, _MOST_NEIGHBOURS)
        changes = [*mergers(staff), *(((old,), pool) for old in staff for pool in new)]
        changes += [] if shrinking else retrainings(staff, self._evaluator.skills)
        changes = self._some([move for move in changes if move[1] in self._columns], 2 * most)
        near = [moved(staff, *move) for move in changes]
        near += [without(staff, pool) for pool in staff]
        if not shrinking and len(staff) <= 32:
            near += self._some(list(exchanges(staff)), most // 2)
        return self._some(
            [e for e in self._distinct(near, rules) if e.keys() != staff.keys()], most
        )

    def _some(self, items: list, most: int) -> list:
        return items if len(items) <= most else self._random.sample(items, most)

    def _promising(self, staff: Staff) -> list[int]:
        """The shut sets whose first unit would earn most, priced over a cloud of nearby points."""
        evaluator, shut = self._evaluator, ~np.isin(self._sets, list(staff))
        others, shadows = self._sets[shut], evaluator.survey([staff], self._sets, 16, 0.1)[2]
        slope = shadows[0, shut] - evaluator.unit_costs(others)
        variance = evaluator.scenarios.covariance.diagonal()
        spread = np.sqrt(variance @ links_of(others, evaluator.skills))
        measures = slope, slope * abs(slope) * spread, np.where(is_flexible(others), -np.inf, slope)
        return list({int(p): 0 for each in measures for p in others[np.argsort(-each)[:_NEW_SETS]]})

    def _race(self, field: list[Staff], favoured: list[Staff]) -> Candidate | None:
        """The best after three heats of more and more steps. The `favoured` skip the first."""
        evaluator = self._evaluator

        def heat(candidates: list[Staff], steps: int, rate: float, winners: int) -> list[Staff]:
            if len(candidates) <= winners:
                return candidates
            plans = sorted(evaluator.race(candidates, steps, rate), key=lambda plan: -plan.value)
            return [plan.staff for plan in plans[:winners]]

        if not field + favoured:
            return None
        steps = self._affordable((field + favoured)[0], BURST)
        field = heat(field, 8 if evaluator.skills <= 6 else 1, 0.5, _SEMIFINALISTS)
        field = heat(field + favoured, steps // 4, 0.6, _FINALISTS)
        return best_of(*evaluator.improve(field, steps, 0.3))


def without(staff: Staff, *shut: int) -> dict[int, float]:
    return {pool: size for pool, size in staff.items() if pool not in shut}


def moved(staff: Staff, sources: Collection[int], target: int) -> Staff:
    """The people of `sources` join `target`, which opens if need be."""
    rest = without(staff, *sources)
    return rest | {target: rest.get(target, 0) + sum(staff[pool] for pool in sources)}


Move = tuple[tuple[int, ...], int]  # the pools that shut, and the one that their people join


def mergers(staff: Staff) -> Iterator[Move]:
    """Two pools become one: with all their skills, with the second's, or with those and one."""
    for first, second in permutations(staff, 2):
        targets = {first | second, *(second | 1 << i for i in members(first))}
        yield from (((first, second), target) for target in targets)


def retrainings(staff: Staff, skills: int) -> Iterator[Move]:
    """A pool gains a skill, loses one, or swaps one for another."""
    for pool in staff:
        bases = pool, *(pool ^ 1 << i for i in members(pool))
        targets = {base | 1 << i for base in bases for i in range(skills)} | {*parents(pool)}
        yield from (((pool,), target) for target in targets - {pool})


def exchanges(staff: Staff) -> Iterator[Staff]:
    """One pool hands a skill to another, and may take one back."""
    for first, second in permutations(staff, 2):
        for i in members(first & ~second):
            for swap in (1 << i, *(1 << i | 1 << k for k in members(second & ~first) if k > i)):
                yield moved(moved(staff, [first], first ^ swap), [second], second ^ swap)


def thinned(staff: Staff, rules: Rules) -> Iterator[Staff]:
    """The structure without its smallest pool, its smallest two, four and so on."""
    order = sorted((pool for pool in staff if pool not in rules.keep), key=staff.__getitem__)
    yield from (without(staff, *order[: 1 << k]) for k in range(len(order).bit_length()))


def mended(staff: Staff, rules: Rules, columns: Collection[int]) -> Staff | None:
    """With the kept pools and any missing rungs added; None if it still breaks a rule."""
    staff = dict.fromkeys(rules.keep, 0.0) | dict(staff)
    if any(pool not in columns for pool in staff):
        return None
    for pool in sorted(staff, key=int.bit_count) if rules.ladder else ():
        while not rules.is_reached(pool, staff):
            # Every set among the columns can be reached. Go down toward the nearest open pool.
            pool = max((p for p in parents(pool) if p in columns), key=lambda p: _support(p, staff))
            staff[pool] = 0.0
    return None if rules.against(staff) else staff


def _support(pool: int, staff: Staff) -> tuple[int, float]:
    within = ((held.bit_count(), size) for held, size in staff.items() if not held & ~pool)
    return max(within, default=(0, 0.0))
