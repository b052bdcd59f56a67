"""Stage 2, the recourse problem, behind one interface: each scenario's value, duals and flows.

    stage = stage2(network(device, structure), Prices(price, usage_cost, penalty))
    stage.value(capacity, demand)

`Stage2` lists the methods. Everything is pure JAX, and expects valid input.
"""

from __future__ import annotations

import jax
import numpy as np

from flexjax.flow._base import HIDDEN, Duals, Flows, MeanCut, Prices, Served, Stage2
from flexjax.flow._generalised import GeneralisedFlow
from flexjax.flow._levels import MinimumCuts
from flexjax.flow._network import Network
from flexjax.model._links import by_pool
from flexjax.model._problem import Problem

__all__ = [
    "HIDDEN",
    "Duals",
    "Flows",
    "MeanCut",
    "Prices",
    "Served",
    "Stage2",
    "differs_by_link",
    "stage2",
]


def stage2(network: Network, prices: Prices, turn: jax.Array | None = None) -> Stage2:
    """Do the work that depends on neither capacity nor demand.

    Of skills that are worth the same, those with a higher [I] `turn` are served first. Where links
    differ, a fixed rule settles such ties instead.
    """
    if network.columns is None:
        return MinimumCuts(network, prices, turn)
    return GeneralisedFlow(network, prices)


def differs_by_link(problem: Problem, *, known: bool = False) -> bool:
    """Whether its network must be built `by_link`: by its shapes, or by its values if `known`."""
    tables = [table for table in (problem.rate, problem.link_cost) if np.ndim(table)]
    return any(not known or by_pool(table, problem.structure) is None for table in tables)
