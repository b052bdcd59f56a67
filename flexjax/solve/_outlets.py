"""Where demand goes: each unit is lost, at its price, or served, at a pool's usage cost.

An outlet is a group of skills whose demand is lost, or a group of pools that serve it. A set of
outlets must take at least the shortage of its skills when its pools are closed, which is a minimum
cut. The mean amounts that some routing can bring about are exactly those that meet all such
limits. Their corners come from orders of the outlets, in which each takes as little as it can
after those before it: priority rules.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from flexjax.flow._device import precision
from flexjax.flow._network import Network, network
from flexjax.model._demand import Demand, Empirical
from flexjax.model._problem import Problem
from flexjax.solve._task import Scenarios, padded_pools, scenarios_of

_cut = jax.jit(Network.cut)


class Outlets:
    """A problem's E outlets. Parts of the structure with no link between them share none.

    Attributes:
        of_skill: [I] the outlet for each skill's lost demand.
        of_pool: [J] the outlet for each pool's work.
        cost: [E] for each unit taken.
        serves: [E] whether the outlet is pools.
        part: [E] the connected part of the structure that it is in.
        parts: [C, E] the same as a 0/1 matrix.
    """

    def __init__(self, problem: Problem) -> None:
        self.structure = problem.structure
        skills, pools = problem.structure.matrix.shape
        price = problem.price + problem.penalty + np.zeros(skills)
        cost = np.concatenate([price, problem.usage_cost + np.zeros(pools)])
        kind = np.repeat([0, -1], [skills, pools])
        if np.ndim(problem.fill_rate):  # a skill with its own target needs its own outlet
            kind[:skills] = np.where(problem.fill_rate > 0, 1 + np.arange(skills), 0)
        keys = np.stack([_parts(problem.structure.matrix), kind, cost], axis=1)
        keys, outlet = np.unique(keys, axis=0, return_inverse=True)
        self.of_skill, self.of_pool = np.split(outlet.ravel(), [skills])
        self.part, self.serves, self.cost = keys[:, 0].astype(int), keys[:, 1] < 0, keys[:, 2]
        self.parts = (np.arange(self.part.max() + 1)[:, None] == self.part).astype(float)
        # A link that earns nothing carries nothing, as in `allocate`, unless there is a target.
        self._ties = self.serves if problem.fill_rate is not None else ~self.serves

    def ranks(self, premium: np.ndarray | float = 0, urgency: np.ndarray | float = 0) -> np.ndarray:
        """[E] places within each part: dearest first, `premium` included, then most urgent."""
        keys = np.broadcast_arrays(-urgency, self._ties, -(self.cost + premium), self.part)
        order = np.lexsort(keys)
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order)) - np.searchsorted(self.part, self.part)
        return ranks

    def corner(self, ranks: np.ndarray, least: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """[E, ...] what each outlet takes, from the [C, ...] `least` that a set of them must."""
        totals = np.stack([least(members) for members in leading_sets(ranks)])
        return np.maximum(np.diff(totals, axis=0, prepend=0)[ranks, self.part], 0)


def leading_sets(ranks: np.ndarray) -> np.ndarray:
    """[K, E]: the first outlet of every part, then the first two, and so on."""
    return ranks <= np.arange(ranks.max() + 1)[:, None]


def _parts(links: np.ndarray) -> np.ndarray:
    """[I + J] labels of the connected parts."""
    from scipy.sparse import block_array, csgraph

    return csgraph.connected_components(block_array([[None, links], [links.T, None]]))[1]


def exact_scenarios(demand: Demand, samples: int, seed: int, *, fresh: bool = False) -> Scenarios:
    """As `scenarios_of`, but a history is not rounded to the working precision."""
    scenarios = scenarios_of(demand, samples, seed, fresh=fresh)
    if not isinstance(demand, Empirical):
        return scenarios
    table, weights = (np.array(part, float) for part in scenarios)
    table[:, : len(demand.samples)] = demand.samples.T
    if demand.weights is not None:
        weights[: len(demand.samples)] = demand.weights / demand.weights.max()
    return Scenarios(table, weights)


class Limit(NamedTuple):
    """In each part, a set of outlets takes at least `intercept - slope @ capacity`."""

    least: np.ndarray  # [C], at the capacity where it was measured
    intercept: np.ndarray  # [C]
    slope: np.ndarray  # [C, J]


class Shortages:
    """Minimum cuts over the scenarios: found on the device, and summed on the host.

    Both are in double precision, since a target must be met and not just nearly met. If `whole`,
    limits need hold only for whole capacities, and are tighter.
    """

    def __init__(self, outlets: Outlets, scenarios: Scenarios, whole: bool = False) -> None:
        structure = outlets.structure
        self.outlets, self.whole = outlets, whole
        self.demand = np.asarray(scenarios.demand, float)
        self.weights = np.asarray(scenarios.weights, float) / scenarios.weights.sum(dtype=float)
        self.mean = self.demand @ self.weights
        self._pools = padded_pools(structure)
        net = network(structure, self._pools, unroll=False, shared=True)
        self._bits = net.skill_bits.argmax(axis=0), net.skill_bits.max(axis=0)[:, None]
        with precision(double=True):
            self._on_device = jax.device_put((net, self.demand))
        self._links = structure.matrix.T.astype(float)
        self._skill_parts = outlets.parts[:, outlets.of_skill]
        self._pool_parts = outlets.parts[:, outlets.of_pool]
        self._measure = lru_cache(maxsize=1024)(self._measure_afresh)

    def peak(self) -> np.ndarray:
        """[J] the most demand that each pool ever sees."""
        return (self._links @ self.demand[:, self.weights > 0]).max(axis=1)

    def limit(self, capacity: np.ndarray, members: np.ndarray) -> Limit:
        """The limit on the [E] `members`, drawn at `capacity`."""
        capacity = np.where(members[self.outlets.of_pool], 0.0, capacity)
        return self._measure(capacity.tobytes(), members.tobytes())

    def by_scenario(self, capacity: np.ndarray, members: np.ndarray) -> np.ndarray:
        """[C, N] the least that the [E] `members` take."""
        capacity = np.where(members[self.outlets.of_pool], 0.0, capacity)
        short = self._short_demand(capacity, members)
        served = np.minimum(self._links @ short, capacity[:, None])
        return self._skill_parts @ short - self._pool_parts @ served

    def _short_demand(self, capacity: np.ndarray, members: np.ndarray) -> np.ndarray:
        """[I, N] demand of the skills in each scenario's minimum cut."""
        (net, demand), (words, bits) = self._on_device, self._bits
        padded = np.append(capacity, np.zeros(self._pools - len(capacity)))
        counted = members[self.outlets.of_skill]
        with precision(double=True):
            cut = np.asarray(_cut(net, padded, demand, counted))
        # Rounding can put a skill that was not counted into a cut, where it costs nothing.
        return self.demand * (cut[words] & bits * counted[:, None] != 0)

    def _measure_afresh(self, capacity_bytes: bytes, member_bytes: bytes) -> Limit:
        capacity, members = np.frombuffer(capacity_bytes), np.frombuffer(member_bytes, bool)
        short = self._short_demand(capacity, members)
        seen = (self._links * ~members[self.outlets.of_pool, None]) @ short
        if self.whole:
            # A pool serves no more than it sees, so its next head may be worth only a fraction.
            floor = np.floor(capacity)[:, None]
            slope = np.clip(seen - floor, 0, 1) @ self.weights
            fixed = np.minimum(seen, floor) @ self.weights - slope * floor[:, 0]
        else:
            slope, fixed = (seen > 0) @ self.weights, np.zeros_like(capacity)
        intercept = self._skill_parts @ (short @ self.weights) - self._pool_parts @ fixed
        slopes = self._pool_parts * slope
        return Limit(np.maximum(intercept - slopes @ capacity, 0), intercept, slopes)
