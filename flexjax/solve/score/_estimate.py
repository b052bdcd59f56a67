"""Means over scenarios with their sampling error, Student's interval, and the rule for ties.

Every function takes NumPy or JAX arrays, and answers in kind.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from flexjax.model.demand._sobol import REPLICATES
from flexjax.solve._saa import mean

CONFIDENCE = 0.95
ROUNDING = 1e-6  # a smaller share of a figure could be the rounding of single precision


def half_width(se: Any, count: int = REPLICATES, confidence: float = CONFIDENCE) -> Any:
    """Half of Student's interval for a mean of `count` independent figures."""
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, (1 + confidence) / 2)) * se


def tie_margin(size: Any, gap: Any = 0) -> Any:
    """The largest lead that means nothing: rounding in a figure of this `size`, and its `gap`.

    The gap is that of the figure behind, whose optimiser might still have gained so much.
    """
    return ROUNDING * abs(size) + gap


class Estimate(NamedTuple):
    mean: Any
    std: Any  # of a single scenario
    replicates: Any  # [..., REPLICATES] independent estimates; copies of the mean if that is exact

    @property
    def se(self) -> Any:
        """The standard error of the mean."""
        # Measured from a replicate, so that an exact mean gets exactly 0.
        return spread(self.replicates - self.replicates[..., :1]) / (REPLICATES - 1) ** 0.5

    def shifted(self, by: Any) -> Estimate:
        """With a figure that is known exactly added."""
        return Estimate(self.mean + by, self.std, self.replicates + by)

    def interval(self, confidence: float) -> Any:
        """[..., 2] Student's interval."""
        xp = self.replicates.__array_namespace__()
        half = half_width(self.se, REPLICATES, confidence)
        return xp.stack([self.mean - half, self.mean + half], axis=-1)


def spread(values: Any, weights: Any = None) -> Any:
    """The standard deviation along the last axis, safe from overflow and differentiable at 0."""
    xp = values.__array_namespace__()
    weights = xp.ones_like(values[..., :]) if weights is None else weights
    total = weights.sum(axis=-1, keepdims=True)
    centred = values - (values * weights).sum(axis=-1, keepdims=True) / total
    size = xp.abs(centred).max(axis=-1, keepdims=True)
    variance = ((centred / xp.where(size > 0, size, 1)) ** 2 * weights / total).sum(axis=-1)
    return size[..., 0] * xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0)


def estimate(values: Any, weights: Any, exact: bool) -> Estimate:
    """Summarise [..., N] values, on a whole `Empirical` (`exact`) or on fresh draws."""
    centre = mean(values, weights)
    if exact:
        replicates = centre[..., None].repeat(REPLICATES, axis=-1)
    else:
        replicates = values.reshape(*values.shape[:-1], REPLICATES, -1).mean(axis=-1)
    return Estimate(centre, spread(values, weights), replicates)


def unstack(both: Estimate) -> tuple[Estimate, ...]:
    """An estimate for each row of the values that `both` summarises."""
    return tuple(Estimate(*parts) for parts in zip(*both, strict=True))
