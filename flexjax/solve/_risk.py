"""Conditional value at risk (CVaR): the mean profit of the worst `tail` share of outcomes.

CVaR is the least mean profit over all reweightings that multiply no scenario's probability by more
than 1 / tail. So any such weights give an optimality cut, and the worst ones a tight cut. It is
also the greatest value over t of t - E[(t - profit)⁺] / tail, reached where t is the tail's
quantile, which makes it a plain mean for intervals and derivatives. The second is Rockafellar and
Uryasev's formula (2000), and the first is its LP dual.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from flexjax.backend._device import Device, total
from flexjax.backend._padding import to_array
from flexjax.model._risk import CVaR


class Risk(NamedTuple):
    """A `CVaR` in the working precision."""

    device: Device  # which decides how quantiles are found
    tail: Any
    weight: Any

    @classmethod
    def of(cls, risk: CVaR | None, device: Device) -> Risk | None:
        return None if risk is None else cls(device, to_array(risk.tail), to_array(risk.weight))

    @property
    def most_weight(self) -> Any:
        """The largest factor by which the objective can scale a scenario's probability."""
        return 1 - self.weight + self.weight / self.tail

    def blend(self, mean: Any, cvar: Any) -> Any:
        """The objective, from its two parts."""
        return (1 - self.weight) * mean + self.weight * cvar


def quantile(device: Device, values: jax.Array, weights: jax.Array, share: jax.Array) -> jax.Array:
    """The least of [N] values at or below which lies `share` of the weight. It has no derivative.

    This is a radix selection on the values' bits: exact, of fixed length, and far quicker than a
    sort. A CPU settles one bit in each pass, and an accelerator four, to launch fewer kernels.
    """
    values, weights, share = jax.lax.stop_gradient((values, weights, share))
    width, digit = 8 * values.dtype.itemsize, 1 if device.is_cpu else 4
    word = np.dtype(f"uint{width}")
    sign = word.type(1 << (width - 1))
    bits = jax.lax.bitcast_convert_type(values, word)
    keys = jnp.where(bits >= sign, ~bits, bits | sign)  # in the order of the values
    wanted = share * weights.sum()
    # Adding slices elementwise first is three times as quick on a CPU as one long reduction.
    slices = math.gcd(len(keys), 16) if device.is_cpu else 1
    parts = list(zip(jnp.split(keys, slices), jnp.split(weights, slices), strict=True))

    def settle(done: jax.Array, found: jax.Array) -> jax.Array:
        unit = word.type(1) << jnp.asarray(width - digit * (done + 1), word)
        trials = found + unit * np.arange(1, 2**digit, dtype=word)
        below = total([jnp.where(some < trials[:, None], mass, 0) for some, mass in parts])
        return found + unit * (below.sum(axis=1) < wanted).sum(dtype=word)

    found = jax.lax.fori_loop(0, width // digit, settle, word.type(0))
    # Rounding can leave the whole weight short of a share of 1, so go back to a real value.
    real = weights > 0
    least = jnp.where(real, values, jnp.inf).min()
    return jnp.where(real & (keys <= found), values, least).max()


def risk_weights(risk: Risk | None, profits: jax.Array, weights: jax.Array) -> jax.Array:
    """[N] probabilities under which the mean of [N] profits is the objective.

    Scenarios that tie at the tail's edge share what is left of it. There is no derivative in the
    profits, as the envelope theorem asks.
    """
    weights = weights / weights.sum()
    if risk is None:
        return weights
    edge = quantile(risk.device, profits, weights, risk.tail)
    below, at = (jnp.where(chosen, weights, 0) for chosen in (profits < edge, profits == edge))
    left = risk.tail - below.sum()
    left -= jax.lax.stop_gradient(jnp.minimum(left, 0))  # rounding, which must not stop derivatives
    return risk.blend(weights, (below + at / at.sum() * left) / risk.tail)


def cvar_terms(risk: Risk, profits: jax.Array, weights: jax.Array) -> jax.Array:
    """[N] figures whose mean is the CVaR, and whose spread and derivatives are its own."""
    edge = quantile(risk.device, profits, weights, risk.tail)
    below, at = profits < edge, jax.lax.stop_gradient(jnp.where(profits == edge, weights, 0))
    edge += ((profits - edge) * at).sum() / at.sum()  # adds 0, and the edge's derivative
    return edge - jnp.where(below, edge - profits, 0) / risk.tail
