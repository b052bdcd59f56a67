"""Scoring by values: profit and throughput under the best routing, in pure JAX, with no flows."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from flexjax.model._compiled import Program
from flexjax.solve._lagrangian import Mix
from flexjax.solve._risk import Risk, cvar_terms
from flexjax.solve._saa import Instance
from flexjax.solve.score._estimate import estimate, unstack

Scores = tuple[Any, ...]  # estimates of profit and throughput, then of CVaR and objective or None


def capacity_cost(instance: Instance, capacity: jax.Array) -> jax.Array:
    return (instance.unit_cost * capacity).sum()


def figures(instance: Instance, capacity: jax.Array, mix: Mix | None = None) -> jax.Array:
    """[2, N] profit and throughput in each scenario, by a `mix` or for the most profit.

    It is not differentiable.
    """
    if mix is None:
        value, served = instance.stage().score(capacity, instance.demand)
    else:
        value, shortage, _ = mix.follow(
            instance._replace(risk=None) if mix.threshold is None else instance
        )
        served = (instance.demand - shortage).sum(axis=0)
    return jnp.stack([value - capacity_cost(instance, capacity), served])


def summarise(figures: Any, weights: Any, risk: Risk | None, exact: bool) -> Scores:
    """An estimate for each row of `figures`, profit first; then the CVaR and the objective.

    Without a risk those two are None.
    """
    if risk is None:
        return *unstack(estimate(figures, weights, exact)), None, None
    tail = cvar_terms(risk, figures[0], weights)
    rows = jnp.concatenate([figures, jnp.stack([tail, risk.blend(figures[0], tail)])])
    return unstack(estimate(rows, weights, exact))


@partial(Program, quick=False, static_argnums=3)
def score(
    instance: Instance, capacity: jax.Array, mix: Mix | None, exact: bool
) -> tuple[jax.Array, Scores]:
    """[N] figures whose mean is the objective on the instance's scenarios, and its scores."""
    found, risk, weights = figures(instance, capacity, mix), instance.risk, instance.weights
    terms = found[0] if risk is None else risk.blend(found[0], cvar_terms(risk, found[0], weights))
    return terms, summarise(found, weights, risk, exact)
