"""The fluid model of a queue: whether its agents can keep up, and how long it takes to settle.

An LP finds the largest β for which the agents could serve λ + β√λ calls of every skill (square-root
staffing). Its duals weigh the skills and pools of the bottleneck. If β is not above 0 and nobody
hangs up, that work piles up under any routing. Otherwise it is taken as a reflected Brownian
motion, whose relaxation time is twice its variance over the square of its drift.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_NOTHING = 1e-7  # a share of the load that could be rounding
# HiGHS drops coefficients below 1e-9 and refuses those above 1e15, so they are kept well inside.
_SMALLEST, _LARGEST = 1e-6, 1e12


class Bottleneck(NamedTuple):
    """To keep up with rates λ, `pools @ agents` must exceed `skills @ λ`."""

    skills: np.ndarray  # [I]
    pools: np.ndarray  # [J]

    def spare(self, agents: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Positive if the [..., J] agents can keep up with the [..., I] rates here."""
        return agents @ self.pools - (1 + _NOTHING) * rates @ self.skills


def bottleneck(speed: np.ndarray, agents: np.ndarray, rates: np.ndarray) -> Bottleneck:
    """The tightest limit on [I] rates, some above 0. `speed` is [I, J], and 0 off the links."""
    from scipy.optimize import linprog

    speed = np.minimum(speed, _LARGEST)
    (skills, pools), (skill, pool) = speed.shape, np.nonzero(speed)
    # The dual: an agent is worth at least the work that it could do on any of its links.
    rows = np.zeros((len(skill), skills + pools))
    rows[range(len(skill)), skill], rows[range(len(skill)), skills + pool] = speed[skill, pool], -1
    rows = np.vstack([rows, np.zeros(skills + pools)])
    noise = np.r_[np.sqrt(rates), np.zeros(pools)]
    noise /= min(noise.max() / _SMALLEST, 1)  # it only sets the scale of the duals
    duals = linprog(np.r_[-rates, agents], rows, np.zeros(len(rows)), [noise], [1]).x
    weights = np.where(rates > 0, duals[:skills], 0)
    weights[weights < _NOTHING * weights.max()] = 0
    return Bottleneck(weights, (speed * weights[:, None]).max(axis=0))


def settling(
    speed: np.ndarray, agents: np.ndarray, rates: np.ndarray, patience: np.ndarray
) -> tuple[float, np.ndarray]:
    """The relaxation time, and [I] whether work piles up at some of the [N, I] draws of the rates.

    Where it does, the time is that of the rest of the centre. It can only where `patience` is
    infinite: other callers hang up, and leave the agents to those who stay.
    """
    endless, high = np.zeros(len(speed), bool), np.quantile(rates, 0.95, axis=0)
    mean, patient, time = rates.mean(axis=0), patience == np.inf, 0.0
    high = np.where(high > 0, high, mean)
    while (staying := high * (patient & ~endless)).any():
        limit = bottleneck(speed, agents, staying)
        if (limit.spare(agents, rates) > 0).all():
            time = _relaxation(limit, agents, rates)
            break
        endless |= limit.skills > 0
        agents = agents * (limit.pools == 0)
    if high[~patient].any():
        limit = bottleneck(speed, agents, high * ~endless)
        # Hang-ups settle a queue in about one patience, over the share of capacity that is left
        # to those who hang up.
        taken = (mean * patient) @ limit.skills
        slower = 1 + taken / max(agents @ limit.pools - taken, _NOTHING)
        time = max(time, min(_relaxation(limit, agents, rates), slower * patience[~patient].max()))
    return time, endless


def _relaxation(limit: Bottleneck, agents: np.ndarray, rates: np.ndarray) -> float:
    """The relaxation time if nobody hung up, at a slow one of the [N, I] draws of the rates."""
    spare = limit.spare(agents, rates)
    with np.errstate(divide="ignore"):
        times = np.where(spare > 0, 4 * rates @ limit.skills**2 / spare**2, np.inf)
    return np.quantile(times, 0.9, method="higher")
