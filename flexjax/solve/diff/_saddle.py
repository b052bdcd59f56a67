"""Gradients of the optimum from the LP's own optimal variables and multipliers.

Where scenarios tie, or a target couples them, no one routing or set of shadow prices is the optimal
one: only the method's mix of them is. With those held still, the objective moves as the Lagrangian
does.

Every other figure is the objective's derivative in some coefficient, as capacity is in its cost.
Mixed derivatives commute, so its gradient is the change in the objective's gradient when that
coefficient moves a little and the LP is solved again.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from flexjax.backend._device import precision
from flexjax.model._compiled import Program
from flexjax.model._refusal import refuse_second_derivative
from flexjax.model._tree import is_tracing, namespace
from flexjax.solve._lagrangian import SaddlePoint, Targets
from flexjax.solve._risk import risk_weights
from flexjax.solve._saa import Instance, is_valid, mean, region_of
from flexjax.solve.diff._bandwidths import find_bandwidths, gradients_at, least_norm_inverse, mix
from flexjax.solve.diff._smoothing import Sample
from flexjax.solve.diff._steering import each, fetch
from flexjax.solve.methods._method import Method, Task

_TOL = 1e-5
_INSIDE = 1e-6  # a target of 0 or 1 is moved in this far, for its derivative from that side
_SMALL = 1e-4  # of the smallest mean demand: what stands in for none
_MOST_CHANGE = 0.15  # of a pool's cost, either way
# Of the dearest capacity for a unit served. Less magnifies noise in the premiums; more adds bias.
_BONUS = 0.06
_WEIGHT_STEP = 0.1  # of a risk's weight


def _lagrangian(instance: Instance, capacity: jax.Array, at: SaddlePoint) -> jax.Array:
    """A function whose first derivatives are the optimum's. Its own value means nothing."""
    prices, weights, (rent, demand_price, emphasis) = instance.prices, instance.weights, at.prices
    edge = 0 if at.threshold is None else at.threshold
    dual = (demand_price * instance.demand).sum(axis=0) + (rent * capacity[:, None]).sum(axis=0)
    by_quantity = (
        mean(dual - emphasis * edge, weights) + (at.premium * Targets.of(instance).allowed).sum()
    )
    still = jax.lax.stop_gradient(weights)
    earned = (prices.price[:, None] - instance.outlays) * mean(emphasis * at.flows, still)
    used = mean(rent * at.flows, still) / instance.rates
    lost = prices.penalty * mean(emphasis * at.shortage, still)
    by_risk = risk_weights(instance.risk, at.value, still) * at.value
    cost = instance.unit_cost * capacity
    return by_quantity + earned.sum() - used.sum() - lost.sum() + by_risk.sum() - cost.sum()


@partial(Program, quick=False, static_argnums=0)
def _gradient(method: Method, task: Task) -> tuple[Instance, jax.Array]:
    instance, valid = _off_its_limits(task), is_valid(task.instance)
    is_free = task.instance.fill_rate is None
    task = task._replace(instance=instance, max_steps=jnp.where(valid, task.max_steps, 0))
    at = method.saddle_point(task)

    def lagrangian(inputs: Instance, capacity: jax.Array) -> jax.Array:
        return _lagrangian(inputs._replace(network=instance.network), capacity, at)

    inputs = instance.arrays()
    by_input, by_capacity = jax.grad(lagrangian, (0, 1))(inputs, at.capacity)
    by_input = by_input._replace(fill_rate=None) if is_free else by_input
    return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), (by_input, by_capacity))


def _off_its_limits(task: Task) -> Instance:
    """Figures that can move only one way, moved a little that way. No target is a target of 0."""
    instance, (demand, rate) = task.instance, (task.instance.demand, task.instance.fill_rate)
    means = mean(demand, instance.weights)
    smallest = jnp.where(means > 0, means, jnp.inf).min()
    small = _SMALL * jnp.where(smallest < jnp.inf, smallest, 1)
    demand = jnp.where((demand > 0) | task.is_held, demand, small)
    if rate is None:
        return instance._replace(demand=demand, fill_rate=jnp.zeros(1, demand.dtype))
    rate = jnp.where(task.is_held, rate, jnp.clip(rate, _INSIDE, 1 - _INSIDE))
    return instance._replace(demand=demand, fill_rate=rate)


def gradient(method: Method, task: Task) -> tuple[Instance, jax.Array]:
    """The best objective's, in the instance's arrays and in a capacity that is held."""
    instance, dtype = task.instance, task.instance.demand.dtype
    if instance.bonus is None:  # so that the responses share this program
        instance = instance._replace(bonus=np.zeros((), dtype))
    task = task._replace(instance=instance, tol=np.asarray(_TOL, dtype))
    if is_tracing(task) or not (method.in_double and task.device.has_double):
        return fetch(_gradient(method, task))
    with precision(True):
        found = _gradient(method, jax.tree.map(_in_double, task))
    return jax.tree.map(lambda x: np.asarray(x, dtype), found)


def _in_double(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, float) if values.dtype.kind == "f" else values


def response_gradients(
    method: Method,
    task: Task,
    sample: Sample,
    evidence: jax.Array,
    capacity: jax.Array,
    premium: jax.Array,
) -> Instance:
    """[J + K, ...] gradients of each pool's capacity, and then of the K `other_means`."""
    instance, xp = task.instance, namespace(task, capacity)
    cost, risk, pools = instance.unit_cost, instance.risk, len(instance.unit_cost)
    # Each change of costs is the one that would move a single pool across its bandwidth. A change
    # of one cost alone would close that pool, if others can stand in for it.
    prices = sample.smooth.prices
    raised = sample.smooth._replace(prices=prices._replace(penalty=prices.penalty + premium))
    bandwidths = find_bandwidths(raised, fetch(_region(raised)), capacity, sample.spread, evidence)
    less, more = gradients_at(raised, capacity, bandwidths.ends)
    changes = (less - more) * (capacity > 0) * (cost > 0)
    size = (xp.abs(changes) / xp.where(cost > 0, cost, 1)).max(axis=1) / (2 * _MOST_CHANGE)
    size = xp.maximum(size, 1)
    bonus = _BONUS * xp.where(instance.network.links, cost / instance.rates, 0).max(axis=0).mean()
    bonus = xp.where(bonus > 0, bonus, _BONUS * instance.prices.worth.max() + 1e-9)

    # A row has the changes in costs, the bonus and the weight.
    ends = xp.pad(
        xp.stack([-changes, changes], axis=1) / (2 * size[:, None, None]), ((0, 0), (0, 0), (0, 2))
    )
    unit = np.eye(pools + 2, dtype=cost.dtype)
    ends = xp.concatenate([ends, xp.stack([0 * unit[-2], bonus * unit[-2]])[None]])
    if risk is not None:
        steps = (
            xp.clip(risk.weight + np.array([-_WEIGHT_STEP, _WEIGHT_STEP], cost.dtype), 0, 1)
            - risk.weight
        )
        ends = xp.concatenate([ends, steps[None, :, None] * unit[-1]])

    def moved(change: jax.Array) -> Instance:
        changed = instance._replace(
            unit_cost=cost + change[:pools],
            bonus=change[-2],
            risk=risk and risk._replace(weight=risk.weight + change[-1]),
        )
        return gradient(method, task._replace(instance=changed))[0]

    found = each(xp, moved, ends.reshape(-1, pools + 2))
    rises = jax.tree.map(lambda x: x[1::2] - x[::2], found)
    inverse = -least_norm_inverse(changes, bandwidths.noise) * size
    rows = [jax.tree.map(lambda x: mix(inverse, x[:pools]), rises)]
    # The bonus is for each unit that is not short, so demand itself must be added back.
    demand = jax.grad(lambda x: mean(x.demand, x.weights).sum())(instance.arrays())
    rows.append(jax.tree.map(lambda x, d: (x[pools] / bonus + d)[None], rises, fetch(demand)))
    if risk is not None:  # the objective rises with the weight by the CVaR less the mean
        spread = jax.tree.map(lambda x: x[-1] / (steps[1] - steps[0]), rises)
        whole = jax.tree.map(lambda x: x[2 * pools], found)
        whole = whole._replace(risk=whole.risk._replace(weight=0 * risk.weight))
        parts = (-risk.weight, 1 - risk.weight)
        rows.append(jax.tree.map(lambda w, s: xp.stack([w + k * s for k in parts]), whole, spread))
    return jax.tree.map(lambda *x: xp.concatenate(x), *rows)


_region = Program(region_of)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def moving_zero(method: Method, task: Task) -> jax.Array:
    """0, with the derivative of the best objective that the task's held capacity can reach."""
    return jnp.zeros((), task.instance.demand.dtype)


@moving_zero.defjvp
def _moving_zero_jvp(
    method: Method, primals: tuple[Task], tangents: tuple[Task]
) -> tuple[jax.Array, jax.Array]:
    (task,), (change,) = refuse_second_derivative(primals), tangents
    moves = change.instance.arrays(), change.held
    terms = jax.tree.map(lambda x, dx: (x * dx).sum(), gradient(method, task), moves)
    return moving_zero(method, task), jnp.stack(jax.tree.leaves(terms)).sum()
