"""A plain batch of 16 problems, and one change at a time to it, for `cliffs`.

Another checkout runs this file too, so it imports nothing from `bench`.
"""

from __future__ import annotations

import json
import resource
import sys
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import jax
import numpy as np

import flexjax as fj

MEANS = np.random.default_rng(0).uniform(20, 120, (16, 6))
RATES = np.random.default_rng(1).uniform(0.7, 1.3, (6, 6))
EACH = [0.98] * 6


def history(means: np.ndarray) -> fj.Empirical:
    return fj.Empirical(means * np.random.default_rng(2).gamma(8, 1 / 8, (365, len(means))))


def small(means: np.ndarray) -> fj.Normal:
    return fj.Normal(means / 8, cv=0.3)


DEMANDS: dict[str, Callable[[np.ndarray], Any]] = {
    "Normal": lambda means: fj.Normal(means, cv=0.3),
    "Gamma": lambda means: fj.Gamma(means, cv=0.3),
    "Poisson": fj.Poisson,
    "History": history,
}
CHANGES: dict[str, dict[str, Any]] = {
    "None": {},
    "Gamma demand": {"demand": DEMANDS["Gamma"]},
    "Poisson demand": {"demand": fj.Poisson},
    "A history of 365 days": {"demand": history},
    "A price for each skill": {"price": np.linspace(35, 65, 6)},
    "A penalty of 5,000": {"penalty": 5000},
    "A CVaR": {"risk": fj.CVaR(0.1, 0.5)},
    "Rates by link": {"rate": RATES},
    "Whole heads": {"integer": True},
    "Whole heads, about 9 in a pool": {"integer": True, "demand": small},
    "A fill rate of 98%": {"fill_rate": 0.98},
    "98% for each skill": {"fill_rate": EACH},
    "98% for each, no price, a history": {"fill_rate": EACH, "price": 0, "demand": history},
    "98% in whole heads": {"fill_rate": 0.98, "integer": True},
    "98% for each, with a CVaR": {"fill_rate": EACH, "risk": fj.CVaR(0.1, 0.5)},
}


def batch(change: str) -> tuple[list[fj.Problem], bool]:
    """The problems, and whether they are for whole heads."""
    given = {"price": 50, "cost": 15, "flex_cost": 2} | CHANGES[change]
    demand, integer = given.pop("demand", DEMANDS["Normal"]), given.pop("integer", False)
    return [fj.Problem(fj.chain(6), demand(means), **given) for means in MEANS], integer


def timed(call: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the seconds of the first call, and the median of those in the next 3 s."""
    seconds: list[float] = []
    while len(seconds) < 2 or sum(seconds[1:]) < 3:
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], median(seconds[1:])


def solve(problems: list[fj.Problem], integer: bool) -> list[float]:
    """First and warm seconds, peak megabytes, the share converged, and the first one's answer."""
    found, first, warm = timed(lambda: fj.optimize(problems, integer=integer))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    converged = np.mean([each.converged for each in found])
    return [first, warm, megabytes, converged, found[0].objective, found[0].gap]


def differentiate(demand: str, skills: int) -> list[float]:
    """First and warm seconds of `jax.grad` in the cost, and its error beside the total capacity."""
    problem = fj.Problem(fj.chain(skills), DEMANDS[demand](MEANS[0, :skills]), 50, 15, 2)
    gradient = jax.grad(lambda cost: fj.optimize(problem.replace(cost=cost)).profit)
    slope, first, warm = timed(lambda: gradient(15.0))
    return [first, warm, abs(1 + slope / fj.optimize(problem).capacity.sum())]


def report(call: Callable[[], list[float]]) -> None:
    """Print the figures, or none if this version refuses the problem."""
    try:
        print(json.dumps(list(map(float, call()))))
    except fj.InputError:
        print("[]")
