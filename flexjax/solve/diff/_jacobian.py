"""The Jacobian of the optimum in a problem's own figures, by the chain rule through its draws.

The heavy programs see only arrays, so all structures of a size, and all parameters, share them.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from flexjax._errors import RoutingError
from flexjax.backend._device import Device
from flexjax.backend._padding import to_array
from flexjax.flow._network import Network
from flexjax.flow._stage2 import differs_by_link
from flexjax.model._checks import Values, float_dtype
from flexjax.model._compiled import Program
from flexjax.model._problem import Problem
from flexjax.model._tree import is_traced, namespace
from flexjax.model.demand._base import Empirical
from flexjax.model.demand._sobol import planning_scores
from flexjax.solve._draws import padded_count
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
from flexjax.solve.diff._smoothing import (
    Sample,
    blurred,
    evidence,
    is_coupled,
    sample_of,
    sample_size,
)
from flexjax.solve.diff._steering import fetch
from flexjax.solve.methods._cross_decomposition import CrossDecomposition
from flexjax.solve.methods._gpa import GPA
from flexjax.solve.methods._method import Method, Outcome, Task
from flexjax.solve.methods._primal_dual import PrimalDual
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
        return cls(
            tuple(jax.tree.leaves(flags)), any(jax.tree.leaves(flags.demand)), device, bool(by_link)
        )

    def chosen(self, tree: Any) -> list[Any]:
        """The moving leaves of a problem, or of its tangents."""
        return [x for x, moves in zip(jax.tree.leaves(tree), self.leaves, strict=True) if moves]

    def put(self, problem: Problem, values: list[Any]) -> Problem:
        """The problem with other values for those leaves."""
        (leaves, layout), new = jax.tree.flatten(problem), iter(values)
        pairs = zip(leaves, self.leaves, strict=True)
        return jax.tree.unflatten(layout, [next(new) if moves else leaf for leaf, moves in pairs])

    def network(self, problem: Problem, *, flows: bool = False) -> Network:
        flows |= self.by_link or is_coupled(problem)
        return network_of(problem, self.device, unroll=False, shared=True, flows=flows)


class Linearised(NamedTuple):
    """What every derivative of one optimum starts from."""

    problem: Problem
    method: Method
    capacity: jax.Array  # [J] padded
    premium: Values
    scores: jax.Array  # [I, N], behind the blurred sample
    smoothed: tuple[Sample, Optimum] | None = None  # that sample, if the objective needs it
    planning: jax.Array | None = None  # [I, M] scores, if it needs the LP's multipliers instead


def linearise(problem: Problem, settings: Settings, moving: Moving, outcome: Outcome) -> Linearised:
    """The work that the objective's derivative shares with the rest, from a padded outcome."""

    def scores(count: int) -> jax.Array:
        drawn = to_array(planning_scores(problem.demand._size, count, settings.seed))
        # Or XLA would spend seconds folding the sample into constants.
        return drawn if namespace(outcome) is np else jax.lax.optimization_barrier(drawn)

    if namespace(outcome) is jnp:
        problem = problem._with(demand=jax.lax.optimization_barrier(problem.demand))
    method = type(method_for(problem, settings))()  # a new one, with no optimizer of the user's
    premium = np.float32(0) if outcome.premium is None else outcome.premium
    if problem.fill_rate is None and len(outcome.capacity) <= NARROW:
        method = GPA()
    sample = scores(sample_size(problem, settings.samples))
    at = Linearised(problem, method, outcome.capacity, premium, sample)
    if problem.fill_rate is not None or problem.demand._discrete:
        return at._replace(planning=scores(padded_count(problem.demand, settings.samples)))
    return at._replace(smoothed=_smoothed(at, moving))


def _blurred(at: Linearised, moving: Moving) -> Sample:
    problem, scenarios = at.problem, sample_of(at.problem.demand, at.scores)
    instance = instance_of(problem, moving.network(problem), scenarios)
    return blurred(instance, problem.demand, at.scores)


@np.errstate(all="ignore")  # invalid input ends as NaN
def _smoothed(at: Linearised, moving: Moving) -> tuple[Sample, Optimum]:
    sample, tables = _blurred(at, moving), at.method.prepare(at.problem.structure, len(at.capacity))
    return sample, find_optimum(at.method, tables, sample, at.capacity)


def _as_planned(at: Linearised, moving: Moving) -> tuple[Method, Task]:
    """The LP on the scenarios that were planned on, and a method that finds its multipliers."""
    problem, method = at.problem, at.method
    if problem.fill_rate is None:
        method = CrossDecomposition() if len(at.capacity) <= NARROW else PrimalDual()
    network, scenarios = moving.network(problem, flows=True), sample_of(problem.demand, at.planning)
    usual = Settings(device=moving.device)
    return method, fetch(task_of(problem, network, (scenarios, None), method, usual))


def objective_row(at: Linearised, moving: Moving) -> list[jax.Array]:
    """[1, ...] the objective's gradient in each moving leaf."""
    if at.smoothed is None:
        gradient, scores = _saddle.gradient(*_as_planned(at, moving))[0], at.planning
    else:
        gradient, scores = objective_gradient(*at.smoothed), at.scores
    return _in_leaves(at, moving, scores, jax.tree.map(lambda x: x[None], gradient))


@np.errstate(all="ignore")
def response_rows(at: Linearised, moving: Moving) -> list[jax.Array]:
    """[J + K, ...] the `response_gradients` in each moving leaf. They are the slow part."""
    count = evidence(at.problem.demand, at.scores.shape[1])
    if is_coupled(at.problem):
        (method, task), sample = _as_planned(at, moving), _blurred(at, moving)
        rows = _saddle.response_gradients(method, task, sample, count, at.capacity, at.premium)
    else:
        sample, optimum = at.smoothed or _smoothed(at, moving)
        rows = response_gradients(sample, count, optimum)
    return _in_leaves(at, moving, at.scores, rows)


def _in_leaves(at: Linearised, moving: Moving, scores: Any, rows: Instance) -> list[jax.Array]:
    solved = not is_traced((rows, at.capacity)) and np.isfinite(at.capacity).all()
    if solved and differs_by_link(at.problem) and np.isnan(rows.demand).any():
        raise RoutingError(float_dtype())
    return _pull_back(moving, at.problem, moving.network(at.problem), scores, rows, at.capacity)


@partial(Program, static_argnums=0)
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


@partial(Program, quick=False, static_argnums=3)
def _scored_tangents(network: Network, primals: Any, tangents: Any, exact: bool) -> Any:
    def scored(inputs: Instance, capacity: jax.Array) -> Any:
        figures = linear_model(inputs._replace(network=network), capacity)
        return summarise(figures, inputs.weights, inputs.risk, exact)

    return jax.jvp(scored, primals, tangents)[1]


@partial(Program, quick=False)
def along(jacobian: list[jax.Array], changes: list[jax.Array]) -> jax.Array:
    """The Jacobian times the tangents of the moving leaves."""
    terms = (
        (rows * change).sum(axis=tuple(range(-change.ndim, 0)))
        for rows, change in zip(jacobian, changes, strict=True)
    )
    return sum(terms, jnp.zeros(()))
