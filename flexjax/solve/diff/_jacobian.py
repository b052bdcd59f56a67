"""The Jacobian of the optimum in a problem's own figures, by the chain rule through its draws.

The heavy programs see only arrays, so all structures of a size, and all parameters, share them.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from flexjax.backend._device import Device, program
from flexjax.backend._padding import to_array
from flexjax.flow._network import Network
from flexjax.model._problem import Problem
from flexjax.model._tree import namespace
from flexjax.model.demand._base import Empirical
from flexjax.model.demand._sobol import planning_scores
from flexjax.solve._saa import Instance
from flexjax.solve._task import (
    Scenarios,
    Settings,
    instance_of,
    method_for,
    network_of,
    scenarios_of,
    task_of,
)
from flexjax.solve.diff import _saddle
from flexjax.solve.diff._envelope import linear_model
from flexjax.solve.diff._implicit import (
    NARROW,
    Optimum,
    find_optimum,
    objective_gradient,
    response_gradients,
)
from flexjax.solve.diff._smoothing import Sample, blurred, evidence, sample_of, sample_size
from flexjax.solve.diff._steering import fetch
from flexjax.solve.methods._gpa import GPA
from flexjax.solve.methods._method import Method, Outcome, Task
from flexjax.solve.score._values import summarise


class Moving(NamedTuple):
    """Which of a problem's leaves are being differentiated in."""

    leaves: tuple[bool, ...]
    demand: bool  # whether any is the demand's
    device: Device
    by_link: bool  # whether any moves some links' margins and not others', so that flows matter

    @classmethod
    def of(cls, problem: Problem, flags: Problem, device: Device) -> Moving:
        """From a problem whose leaves are True where they move."""
        by_node = any(
            getattr(flags, name) and np.ndim(getattr(problem, name))
            for name in ("price", "penalty", "usage_cost")
        )
        by_link = by_node or flags.rate or flags.link_cost or flags.slowdown
        by_link = bool(by_link) or problem.fill_rate is not None
        return cls(
            tuple(jax.tree.leaves(flags)), any(jax.tree.leaves(flags.demand)), device, by_link
        )

    def chosen(self, tree: Any) -> list[Any]:
        """The moving leaves of a problem, or of its tangents."""
        return [x for x, moves in zip(jax.tree.leaves(tree), self.leaves, strict=True) if moves]

    def put(self, problem: Problem, values: list[Any]) -> Problem:
        """The problem with other values for those leaves."""
        (leaves, layout), new = jax.tree.flatten(problem), iter(values)
        pairs = zip(leaves, self.leaves, strict=True)
        return jax.tree.unflatten(layout, [next(new) if moves else leaf for leaf, moves in pairs])

    def network(self, problem: Problem) -> Network:
        return network_of(problem, self.device, unroll=False, shared=True, flows=self.by_link)


class Linearised(NamedTuple):
    """What every derivative of one optimum starts from."""

    problem: Problem
    scores: Any  # [I, N], behind the sample
    sample: Sample
    optimum: Optimum
    # With a fill rate, the problem is solved again on the scenarios that it was planned on.
    method: Method | None = None
    task: Task | None = None
    premium: Any = None


def linearise(problem: Problem, settings: Settings, moving: Moving, outcome: Outcome) -> Linearised:
    """Draw the sample, and find its optimum from the padded outcome of a solve."""
    demand, capacity, count = (
        problem.demand,
        outcome.capacity,
        sample_size(problem, settings.samples),
    )
    scores = to_array(planning_scores(demand._size, count, settings.seed))
    if namespace(capacity) is jnp:  # or XLA would spend seconds folding the sample into constants
        demand, scores = jax.lax.optimization_barrier((demand, scores))
    network, scenarios = moving.network(problem), sample_of(demand, scores)
    sample = blurred(instance_of(problem, network, scenarios), demand, scores)
    method = type(method_for(problem, settings))()  # a new one, with no optimizer of the user's
    if problem.fill_rate is not None:
        task = fetch(
            task_of(problem, network, (scenarios, None), method, Settings(device=settings.device))
        )
        return Linearised(
            problem, scores, sample, Optimum(capacity, capacity), method, task, outcome.premium
        )
    method = GPA() if len(capacity) <= NARROW else method
    tables = method.prepare(problem.structure, len(capacity))
    with np.errstate(all="ignore"):  # invalid input ends as NaN
        return Linearised(problem, scores, sample, find_optimum(method, tables, sample, capacity))


def jacobian(
    at: Linearised, moving: Moving, *, objective: bool, responses: bool
) -> list[jax.Array]:
    """For each moving leaf, a row for the objective, and then the rows of `response_gradients`.

    Those are the slow part.
    """
    problem, scores, sample, optimum, method, task, premium = at
    xp, parts, count = namespace(at), [], evidence(problem.demand, scores.shape[1])
    with np.errstate(all="ignore"):
        if objective and method and task:
            parts.append(jax.tree.map(lambda x: x[None], _saddle.gradient(method, task)[0]))
        elif objective:
            parts.append(jax.tree.map(lambda x: x[None], objective_gradient(sample, optimum)))
        if responses and method and task:
            solution = optimum.returned, premium
            parts.append(_saddle.response_gradients(method, task, sample, count, *solution))
        elif responses:
            parts.append(response_gradients(sample, count, optimum))
    rows = jax.tree.map(lambda *x: xp.concatenate(x), *parts) if parts[1:] else parts[0]
    return _pull_back(moving, problem, sample.smooth.network, scores, rows, optimum.returned)


@partial(program, static_argnums=0)
def _pull_back(
    moving: Moving,
    problem: Problem,
    network: Network,
    scores: jax.Array,
    rows: Instance,
    capacity: jax.Array,
) -> list[jax.Array]:
    """Gradients in an instance's arrays, as gradients in leaves. A NaN capacity makes them NaN."""

    def arrays(values: list[Any]) -> Instance:
        moved = moving.put(problem, values)
        # Demand that stands still is not drawn again, and may refuse to be differentiated.
        drawn = sample_of(moved.demand, scores) if moving.demand else Scenarios(None, None)
        return instance_of(moved, network, drawn).arrays()

    backward = jax.vjp(arrays, moving.chosen(problem))[1]
    if not moving.demand:
        rows = rows._replace(demand=None, weights=None)  # type: ignore[arg-type]
    return [leaf + 0 * capacity.sum() for leaf in jax.vmap(backward)(rows)[0]]


def scored_tangents(
    problem: Problem, moving: Moving, fresh: Any, point: Any, change: Any
) -> tuple[Any, ...]:
    """The tangents of the estimates, as the scenarios that they were scored on move.

    Those are an `Empirical`, or the draws for `fresh` scores. `point` is the padded capacity, and
    `change` holds its tangent and those of the moving leaves.
    """
    exact = isinstance(problem.demand, Empirical)

    def instance(values: list[Any]) -> Instance:
        moved = moving.put(problem, values)
        drawn = scenarios_of(moved.demand, 0, 0) if exact else sample_of(moved.demand, fresh)
        return instance_of(moved, network, drawn).arrays()

    network = moving.network(problem)
    inputs, tangents = jax.jvp(instance, (moving.chosen(problem),), (change[1],))
    return _scored_tangents(network, (inputs, point), (tangents, change[0]), exact)


@partial(jax.jit, static_argnums=3)
def _scored_tangents(network: Network, primals: Any, tangents: Any, exact: bool) -> Any:
    def scored(inputs: Instance, capacity: jax.Array) -> Any:
        figures = linear_model(inputs._replace(network=network), capacity)
        return summarise(figures, inputs.weights, inputs.risk, exact)

    return jax.jvp(scored, primals, tangents)[1]


@jax.jit
def along(jacobian: list[jax.Array], changes: list[jax.Array]) -> jax.Array:
    """The Jacobian times the tangents of the moving leaves."""
    terms = (
        (rows * change).sum(axis=tuple(range(-change.ndim, 0)))
        for rows, change in zip(jacobian, changes, strict=True)
    )
    return sum(terms, jnp.zeros(()))
