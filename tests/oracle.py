"""Independent answers from HiGHS, through SciPy. Nothing here calls flexjax's solvers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def incidence(matrix):
    """Each link's skill and pool, and the sparse [I, links] and [J, links] matrices of them."""
    skill, pool = np.nonzero(matrix)
    return (
        skill,
        pool,
        sparse.eye(matrix.shape[0], format="csc")[:, skill],
        sparse.eye(matrix.shape[1], format="csc")[:, pool],
    )


def stage2(matrix, capacity, demand, price, usage_cost=0.0):
    """[N] optimal values for [N, I] demand. Give figures near 1: the tolerances are absolute."""
    matrix, demand = np.asarray(matrix), np.atleast_2d(np.asarray(demand, float))
    skill, pool, by_skill, by_pool = incidence(matrix)
    if not len(skill):
        return np.zeros(len(demand))
    margin = np.broadcast_to(price, len(matrix))[skill]
    margin = margin - np.broadcast_to(usage_cost, matrix.shape[1])[pool]
    blocks = sparse.kron(sparse.eye(len(demand)), sparse.vstack([by_skill, by_pool]))
    limits = np.hstack([demand, np.tile(np.asarray(capacity, float), (len(demand), 1))])
    result = linprog(-np.tile(margin, len(demand)), blocks, limits.ravel(), options=TIGHT)
    assert result.success, result.message
    return result.x.reshape(len(demand), -1) @ margin


def scenarios(problem, samples=2048, seed=0):
    """The [N, I] scenarios that `optimize` plans on, and their probabilities."""
    demand = problem.demand
    table = demand.samples if hasattr(demand, "samples") else demand.sample(samples, seed)
    weights = getattr(demand, "weights", None)
    weights = np.ones(len(table)) if weights is None else np.asarray(weights, float)
    return np.asarray(table, float), weights / weights.sum()


class ExtensiveForm(NamedTuple):
    """Maximise gain @ x with rows @ x <= limits. x is capacity, then each scenario's link flows."""

    gain: np.ndarray
    rows: sparse.spmatrix
    limits: np.ndarray
    unit: float  # of x, chosen to bring the figures near 1
    profit: Callable[[float], float]  # from the objective


def extensive_form(problem, samples=2048, seed=0):
    matrix = problem.structure.matrix
    skills, pools = matrix.shape
    demand, weights = scenarios(problem, samples, seed)
    penalty = np.broadcast_to(problem.penalty, skills)
    price = problem.price + penalty
    unit_cost = problem.cost + problem.flex_cost * np.maximum(matrix.sum(axis=0) - 1, 0)
    skill, pool, by_skill, by_pool = incidence(matrix)
    margin = price[skill] - np.broadcast_to(problem.usage_cost, pools)[pool]
    each = sparse.eye(len(demand))
    rows = sparse.bmat(
        [
            [None, sparse.kron(each, by_skill)],
            [
                -sparse.kron(np.ones((len(demand), 1)), sparse.eye(pools)),
                sparse.kron(each, by_pool),
            ],
        ]
    )
    unit, money = demand.mean() or 1.0, (price.max() or 1.0) / len(demand)
    return ExtensiveForm(
        gain=np.concatenate([-unit_cost, np.outer(weights, margin).ravel()]) / money,
        rows=rows.tocsr(),
        limits=np.concatenate([demand.ravel() / unit, np.zeros(pools * len(demand))]),
        unit=unit,
        profit=lambda objective: objective * unit * money - penalty @ (weights @ demand),
    )


def stage1(problem, samples=2048, seed=0, capacity=None):
    """The optimal (profit, capacity) of the extensive form, or the profit of a given capacity."""
    form, pools = extensive_form(problem, samples, seed), len(problem.structure.pools)
    bounds = np.tile([0, np.inf], (len(form.gain), 1))
    if capacity is not None:
        bounds[:pools] = np.asarray(capacity, float)[:, None] / form.unit
    result = linprog(-form.gain, form.rows, form.limits, bounds=bounds, options=TIGHT)
    assert result.success, result.message
    return form.profit(-result.fun), result.x[:pools] * form.unit
