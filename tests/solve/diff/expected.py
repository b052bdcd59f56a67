"""The optimum for three normal demands and one margin, without flexjax's solvers.

Stage 2 is the least of eight cuts. Given the other two demands, the first is integrated in closed
form, which leaves little sampling noise, so that optima can be re-solved and differenced.
"""

from itertools import product

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import flexjax as fj

SETS = np.array(list(product([0, 1], repeat=3)))  # the last four hold the first skill
SCORES = ndtri(qmc.Sobol(2, rng=0).random_base2(16)).T.copy()


def excess(mean, std, level):
    """E max(D - level, 0) for normal D."""
    z = (level - mean) / std
    return std * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))


class Expected:
    """A problem's expected figures, at any capacity."""

    def __init__(self, problem):
        mean, std = problem.demand.mean, problem.demand.std
        root = np.linalg.cholesky(np.where(np.eye(3), 1, problem.demand.corr))
        scores = [root[k, 0] * SCORES[0] + root[k, 1] * SCORES[1] for k in range(3)]
        b, c = (np.maximum(mean[k + 1] + std[k + 1] * scores[k], 0) for k in range(2))
        self.outside = np.stack([b + c, b, c, 0 * b])
        self.first = mean[0] + std[0] * scores[2], std[0] * root[2, 2]
        self.pools = SETS @ problem.structure.matrix > 0
        self.margin, self.cost = (
            problem.price + problem.penalty - problem.usage_cost,
            problem.unit_cost,
        )
        self.penalty = problem.penalty * excess(mean, std, 0).sum()

    def cuts(self, capacity):
        """The least cuts without and with the first skill, and which they are."""
        for tolls in (self.pools @ capacity).reshape(2, 4):
            a, b, c, d = self.outside + tolls[:, None]
            low, high = np.minimum(a, b), np.minimum(c, d)
            yield np.minimum(low, high), np.where(high < low, 2 + (d < c), b < a)

    def gradient(self, capacity):
        (low, without), (high, within) = self.cuts(capacity)
        fits = ndtr((high - low - self.first[0]) / self.first[1])
        chances = np.append(np.bincount(without, fits, 4), np.bincount(within, 1 - fits, 4))
        return self.margin * chances @ self.pools / len(fits) - self.cost

    def figures(self, capacity):
        (low, _), (high, _) = self.cuts(capacity)
        flow = np.mean(low + excess(*self.first, 0) - excess(*self.first, high - low))
        return np.hstack([self.margin * flow - self.penalty - self.cost @ capacity, flow, capacity])


def jacobian(build, x, steps, guess):
    """[2 + J, K] central differences of the best profit, throughput and capacity of `build(x)`.

    Every pool must be in use. Where profit is flat, capacity stays as near `guess` as it can.
    """
    gradient, small, best = Expected(build(x)).gradient, 0.1 * build(x).demand.std.min(), guess
    for _ in range(3):
        hessian = [gradient(best + h) - gradient(best - h) for h in small * np.eye(len(guess))]
        inverse = 2 * small * np.linalg.pinv(np.transpose(hessian), 1e-3)
        best = best - inverse @ gradient(best)

    def optimum(x):
        problem, capacity = Expected(build(x)), best
        for _ in range(5):
            capacity = capacity - inverse @ problem.gradient(capacity)
        return problem.figures(capacity)

    rises = [optimum(x + move) - optimum(x - move) for move in np.diag(steps)]
    return np.transpose(rises) / (2 * np.asarray(steps))


def problem_of(figures):
    """Overflow with three skills, on a history, from a dictionary of all its figures."""
    figures = dict(figures)
    history = fj.Empirical(figures.pop("samples"), figures.pop("weights"))
    risk = fj.CVaR(figures.pop("tail"), figures.pop("weight")) if "tail" in figures else None
    return fj.Problem(fj.overflow(3), history, **figures, risk=risk)


def check_gradient(gradient, figures, best, rel):
    """Along a random direction in each figure, it lies between the slopes on either side."""
    rng, here = np.random.default_rng(1), best(figures)
    for name, value in figures.items():
        step = 1e-4 * value * rng.uniform(0, 1, np.shape(value))
        below, above = (best(figures | {name: value + side * step}) for side in (-1, 1))
        low, high = sorted([here - below, above - here])
        slack = rel * max(abs(low), abs(high)) + 1e-8 * abs(here)
        assert low - slack <= (gradient[name] * step).sum() <= high + slack, name
