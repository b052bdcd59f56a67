"""What a picture of a structure shows: its links and, if known, capacities and mean flows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from flexjax._errors import InputError
from flexjax.flow._recourse import allocate
from flexjax.model._checks import one_or_each
from flexjax.model._demand import DEFAULT_SAMPLES
from flexjax.model._problem import Problem
from flexjax.model._structure import Structure
from flexjax.model._tree import is_traced
from flexjax.solve._task import scenarios_of

_FLOWS_AT_ONCE = 2**24


class Plan(NamedTuple):
    structure: Structure
    capacity: np.ndarray | None = None  # [J]
    demand: np.ndarray | None = None  # [I] means
    flows: np.ndarray | None = None  # [I, J] means


def plan_of(subject: Any, capacity: Any) -> Plan:
    """Read the arguments of `plot_structure`."""
    structure = getattr(subject, "structure", subject)
    if not isinstance(structure, Structure):
        raise InputError(
            f"expected a Structure, Problem, Solution or Design, not {type(subject).__name__}"
        )
    if is_traced((subject, capacity)):
        raise InputError("traced values cannot be drawn; plot outside jit, vmap and grad")
    if isinstance(getattr(capacity, "structure", None), Structure):
        if capacity.structure != structure:
            raise InputError("the solution is for another structure than the one to draw")
        capacity = capacity.capacity
    if capacity is None and (capacity := getattr(subject, "capacity", None)) is None:
        return Plan(structure)
    capacity = one_or_each("capacity", capacity, structure.pools, "pool")
    capacity = np.broadcast_to(capacity, len(structure.pools))
    if not isinstance(subject, Problem):
        return Plan(structure, capacity)
    return Plan(structure, capacity, *_means(subject, capacity))


def _means(problem: Problem, capacity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[I] mean demand and [I, J] mean flows, routed as `evaluate` routes them."""
    demand, weights = scenarios_of(problem.demand, DEFAULT_SAMPLES, 0)
    demand, weights = np.asarray(demand).T, np.asarray(weights, float)
    weights = weights / weights.sum()
    structure, price = problem.structure, problem.price + problem.penalty
    flows = np.zeros(structure.matrix.shape)
    block = max(_FLOWS_AT_ONCE // flows.size, 1)
    for start in range(0, len(demand), block):
        rows = slice(start, start + block)
        routed = allocate(structure, capacity, demand[rows], price, problem.usage_cost)
        flows += np.einsum("n,nij->ij", weights[rows], np.asarray(routed))
    return weights @ demand, flows
