"""Fill rates as rows of stage 1's LP, and the routing that their multipliers ask for.

A target limits mean shortage. Its Lagrange multiplier is a premium, which acts as a further penalty
on its skills. For given premiums the scenarios part again, and stage 2 routes each.

Under a risk, a scenario's profit counts with an emphasis e, and its premiums do not: it is routed
as if they were premium / e. In Rockafellar and Uryasev's form of CVaR (2000), e is least where
profit is above a threshold, greatest where it is below, and in between where it is at it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from flexjax.flow._stage2 import Stage2, stage2
from flexjax.model._checks import Values
from flexjax.solve._risk import Risk, risk_weights
from flexjax.solve._saa import Instance, mean, rounding_unit

T = TypeVar("T")

_LEAST_EMPHASIS = 1e-9  # not 0, so that profit still settles what the premiums leave open
_MOST_EMPHASES = 64  # tried for one set of premiums; a handful is usual


class Targets(NamedTuple):
    """T limits on mean shortage: one for all skills together, or one for each."""

    allowed: jax.Array  # [T], for the skills that some pool holds
    demand: jax.Array  # [T] their mean demand
    held: jax.Array  # [I] whether some pool holds the skill
    binding: jax.Array  # [T] whether it could fail
    reachable: jax.Array  # if not, `allowed` is for the nearest target that is
    bonus: jax.Array | float  # the instance's, or 0

    @classmethod
    def of(cls, instance: Instance) -> Targets:
        rate, demand = instance.fill_rate, mean(instance.demand, instance.weights)
        assert rate is not None
        held = instance.network.links.any(axis=1)
        servable, never = (_by_target(jnp.where(x, demand, 0), len(rate)) for x in (held, ~held))
        allowed = (1 - rate) * servable - rate * never
        reachable = (allowed >= -rounding_unit(demand) * never).all()
        binding = (rate > 0) & (servable > 0)
        bonus = 0 if instance.bonus is None else instance.bonus
        return cls(jnp.where(allowed < 0, 0, allowed), servable, held, binding, reachable, bonus)

    def total(self, by_skill: jax.Array) -> jax.Array:
        """[T, ...] sums of [I, ...] figures, over the skills that some pool holds."""
        return _by_target(jnp.where(self.held, by_skill.T, 0).T, len(self.allowed))

    def by_skill(self, premium: jax.Array) -> jax.Array:
        """[I] from [T]."""
        return jnp.where(self.held, premium, 0)

    def charge(self, premium: Values) -> jax.Array:
        """[I] what a unit of shortage is charged at [T] premiums."""
        return self.by_skill(premium) + self.bonus

    def excess(self, shortage: jax.Array) -> jax.Array:
        """[T] by how much [I] mean shortages pass what is allowed."""
        return jnp.where(self.binding, self.total(shortage) - self.allowed, -self.demand)

    @property
    def turn(self) -> jax.Array:
        """[I] for stage 2, so that no two targets' shortages are counted together."""
        own = jnp.where(self.binding, jnp.arange(len(self.allowed)), -1)
        return jnp.where(self.held, own, -2)


def _by_target(by_skill: jax.Array, count: int) -> jax.Array:
    return by_skill.sum(axis=0, keepdims=True) if count == 1 else by_skill


class Routing(NamedTuple):
    """What a routing does in each scenario. Every figure is linear in it, so routings can mix."""

    value: jax.Array  # [N] revenue, less outlays and penalties
    shortage: jax.Array  # [I, N]
    flows: Values  # the `amount` of `Flows` if they were asked for, else None


class Multipliers(NamedTuple):
    """Dual feasible prices in each scenario, with its emphasis and the premiums in them."""

    capacity: jax.Array  # [J, N]
    demand: jax.Array  # [I, N]
    emphasis: jax.Array  # [N]


def lagrangian(
    instance: Instance,
    capacity: jax.Array,
    threshold: jax.Array | None,
    premium: jax.Array | None,
    *,
    flows: bool = False,
) -> tuple[Routing, Multipliers]:
    """The best routing when shortage costs a further [T] `premium`, and prices that prove it.

    With no target, neither that nor a `threshold` is needed.
    """
    demand, prices, risk = instance.demand, instance.prices, instance.risk
    targets = None if premium is None else Targets.of(instance)

    def priced(emphasis: jax.Array) -> Stage2:
        if targets is None:
            return instance.stage()
        penalty = prices.penalty + targets.charge(premium) / emphasis
        return stage2(instance.network, prices._replace(penalty=penalty), targets.turn)

    def route(emphasis: jax.Array) -> tuple[Routing, Multipliers]:
        stage = priced(emphasis)
        shortage, outlay, *duals = stage.serve(capacity, demand)
        earned = prices.price[:, None] * (demand - shortage) - prices.penalty[:, None] * shortage
        amount = stage.flows(capacity, demand).amount if flows else None
        proof = (emphasis * part for part in (*duals, jnp.ones_like(outlay)))
        return Routing(earned.sum(axis=0) - outlay, shortage, amount), Multipliers(*proof)

    if threshold is not None and targets is not None and risk is not None:
        return _under_risk(instance, threshold, targets.charge(premium), route)
    routing, proof = route(jnp.ones((), demand.dtype))
    if risk is None:
        return routing, proof
    worst = risk_weights(risk, routing.value, instance.weights) * instance.weights.sum()
    emphasis = jnp.where(instance.weights > 0, worst / instance.weights, 1)
    return routing, Multipliers(*(emphasis * part for part in proof))


def utility(risk: Risk, threshold: jax.Array, value: jax.Array) -> jax.Array:
    """[N] figures whose mean is at most the objective, and equals it at the best threshold."""
    return risk.blend(value, threshold - jnp.maximum(threshold - value, 0) / risk.tail)


class _Bracket(NamedTuple):
    """In each scenario, the routings nearest the threshold on either side, and the best prices."""

    below: Routing
    above: Routing
    proof: Multipliers
    bound: jax.Array  # [N] what those prices prove
    next: jax.Array  # the emphasis to try
    tried: jax.Array
    done: jax.Array


def _under_risk(
    instance: Instance,
    threshold: jax.Array,
    premium: jax.Array,
    route: Callable[[jax.Array], tuple[Routing, Multipliers]],
) -> tuple[Routing, Multipliers]:
    """Each scenario's best emphasis, by Eisner and Severance's parametric search (1976).

    Its Lagrangian is piecewise linear in the emphasis, and all scenarios bend at the same few
    values. So each pass tries, for all, the one that the worst settled of them asks for.
    """
    risk, weights = instance.risk, instance.weights
    assert risk is not None
    least = jnp.maximum(1 - risk.weight, _LEAST_EMPHASIS)

    def charge(routing: Routing) -> jax.Array:
        return (premium[:, None] * routing.shortage).sum(axis=0)

    def mixed(bracket: _Bracket) -> Routing:
        low, high = bracket.below.value, bracket.above.value
        share = jnp.where(high > low, jnp.clip((threshold - low) / (high - low), 0, 1), 0)
        return jax.tree.map(lambda a, b: a + share * (b - a), bracket.below, bracket.above)

    def narrow(old: _Bracket) -> _Bracket:
        (routing, proof), first = route(old.next), old.tried == 0
        new, low, high = routing.value, old.below.value, old.above.value
        bound = old.next * (new - threshold) + threshold - charge(routing)
        # Until a scenario has a routing on some side, the nearest on the other stands in.
        lower = jnp.where(low < threshold, (low < new) & (new < threshold), new < low)
        higher = jnp.where(high < threshold, new > high, (threshold <= new) & (new < high))
        bracket = old._replace(
            below=_chosen(first | lower, routing, old.below),
            above=_chosen(first | higher, routing, old.above),
            proof=_chosen(first | (bound < old.bound), proof, old.proof),
            bound=jnp.where(first, bound, jnp.minimum(bound, old.bound)),
        )
        best = mixed(bracket)
        size = mean(jnp.abs(best.value) + charge(best), weights) + jnp.abs(threshold)
        gaps = bracket.bound - utility(risk, threshold, best.value) + charge(best)
        worst, ends = jnp.argmax(gaps * weights), bracket[:2]
        rise, paid = (b[worst] - a[worst] for a, b in ((x.value for x in ends), map(charge, ends)))
        wanted = jnp.where(first, risk.most_weight, jnp.clip(paid / rise, least, risk.most_weight))
        settled = mean(gaps, weights) <= max(2 * rounding_unit(size), 10 * _LEAST_EMPHASIS) * size
        done = settled | ~(wanted >= least) | (wanted == old.next) | (old.tried >= _MOST_EMPHASES)
        return bracket._replace(next=wanted, tried=old.tried + 1, done=done)

    route = jax.jit(route)  # so that asking for its shapes does not trace it a second time
    routing, proof = jax.tree.map(jnp.zeros_like, jax.eval_shape(route, least))
    start = _Bracket(routing, routing, proof, routing.value, least, jnp.int32(0), jnp.array(False))
    bracket = jax.lax.while_loop(lambda bracket: ~bracket.done, narrow, start)
    return mixed(bracket), bracket.proof


def _chosen(wanted: jax.Array, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(wanted, a, b), new, old)


class Mix(NamedTuple):
    """A convex combination of K Lagrangian solutions. Those with a share come first."""

    shares: jax.Array  # [K]
    capacity: jax.Array  # [K, J]
    premium: jax.Array  # [K, T]
    threshold: jax.Array | None = None  # [K], under a risk

    def mean(self, figure: Callable[[jax.Array, jax.Array | None, jax.Array], T]) -> T:
        """The mean of `figure(capacity, threshold, premium)`, from one call for each solution."""

        @jax.jit
        def part(k: jax.Array) -> T:
            threshold = None if self.threshold is None else jnp.asarray(self.threshold)[k]
            found = figure(jnp.asarray(self.capacity)[k], threshold, jnp.asarray(self.premium)[k])
            return jax.tree.map(lambda x: jnp.asarray(self.shares)[k] * x, found)

        def add(k: jax.Array, sums: T) -> T:
            return jax.tree.map(jnp.add, sums, part(k))

        count = (self.shares > 0).sum(dtype=jnp.int32)
        zero = jax.tree.map(jnp.zeros_like, part.eval_shape(count))
        return jax.lax.fori_loop(jnp.int32(0), count, add, zero)

    def centre(self) -> tuple[jax.Array, jax.Array | None]:
        """The mean capacity, which has room for the mean routing, and the mean threshold."""
        threshold = None if self.threshold is None else (self.shares * self.threshold).sum()
        return (self.shares[:, None] * self.capacity).sum(axis=0), threshold

    def follow(self, instance: Instance, *, flows: bool = False) -> Routing:
        """What the mix does on the instance's scenarios, which it need not have been chosen on."""
        return self.mean(lambda *at: lagrangian(instance, *at, flows=flows)[0])


class SaddlePoint(NamedTuple):
    """Optimal variables and multipliers of the whole LP."""

    capacity: jax.Array  # [J]
    threshold: jax.Array | None
    value: jax.Array  # [N]
    shortage: jax.Array  # [I, N]
    flows: jax.Array  # [I, J, N]
    premium: jax.Array  # [T]
    prices: Multipliers


def order_matters(instance: Instance) -> jax.Array:
    """Whether some ways to serve the most earn less than others, so that targets can cost money."""
    prices, links = instance.prices, instance.network.links
    if instance.network.columns is not None:
        return jnp.array(True)
    return (jnp.ptp(prices.worth) > 0) | (links & (instance.outlays > prices.worth.min())).any()
