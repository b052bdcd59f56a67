"""HiGHS on the extensive form with whole heads, a fill rate and a risk, and a priority followed."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from tests import oracle


def best(problem, integer=False, samples=2048, capacity=None):
    """The optimal objective, or that of a given capacity. None if the target cannot be met."""
    arguments, profit = program(problem, integer, samples, capacity)
    result = milp(**arguments, options={"mip_rel_gap": 1e-8})
    assert result.status in (0, 2), result.message
    return profit(-result.fun) if result.success else None


def program(problem, integer=False, samples=2048, capacity=None):
    """The arguments of `milp`, and the function that turns its objective into money."""
    form, matrix = (
        oracle.extensive_form(problem.replace(penalty=0, risk=None), samples),
        problem.structure.matrix,
    )
    (skills, pools), (demand, weights) = matrix.shape, oracle.scenarios(problem, samples)
    # Shortages are unknowns of their own, so that a large penalty is never added and taken away.
    short = sparse.eye(len(form.limits), demand.size)
    penalty = np.outer(weights, problem.penalty + np.zeros(skills)).ravel()
    gain = np.append(form.gain, -penalty * form.unit / form.profit(1))
    # Capacity in heads, so that it can be whole.
    scale = np.where(np.arange(len(gain)) < pools, 1 / form.unit if integer else 1, 1)
    rows = sparse.hstack([form.rows, short]).multiply(scale).tocsr()
    least = np.where(np.arange(len(form.limits)) < demand.size, form.limits, -np.inf)
    constraints = [LinearConstraint(rows, least, form.limits)]
    if problem.fill_rate is not None:
        lost = np.pad(np.kron(weights, np.eye(skills)), ((0, 0), (len(form.gain), 0)))
        mean, size = weights @ demand / form.unit, len(demand)
        if not problem.fill_rate.ndim:
            lost, mean = lost.sum(axis=0, keepdims=True), mean.sum(keepdims=True)
        constraints.append(LinearConstraint(lost * size, ub=(1 - problem.fill_rate) * mean * size))
    lower = np.zeros(len(scale))
    if (risk := problem.risk) is not None:
        # Further unknowns: the value at risk, and each scenario's shortfall from it.
        count, flows = len(demand), (len(form.gain) - pools) // len(demand)
        scenario = np.concatenate([np.repeat(np.arange(count), size) for size in (flows, skills)])
        entries = gain[pools:] / weights[scenario] / count, (scenario, np.arange(pools, len(gain)))
        shortfall = sparse.hstack(
            [-sparse.coo_array(entries), np.ones((count, 1)), -sparse.eye(count)]
        )
        constraints = [
            LinearConstraint(
                sparse.hstack(
                    [sparse.csr_array(each.A), sparse.csr_array((each.A.shape[0], count + 1))]
                ),
                each.lb,
                each.ub,
            )
            for each in constraints
        ] + [LinearConstraint(shortfall, ub=0)]
        tail = risk.weight * count * np.append(1, -weights / risk.tail)
        gain = np.concatenate([gain[:pools], (1 - risk.weight) * gain[pools:], tail])
        scale, lower = (
            np.append(scale, np.ones(count + 1)),
            np.pad(np.append(lower, -np.inf), (0, count)),
        )
    upper = np.full(len(scale), np.inf)
    if capacity is not None:
        lower[:pools] = upper[:pools] = np.asarray(capacity, float) / form.unit / scale[:pools]
    whole = (np.arange(len(scale)) < pools) & integer
    arguments = {"c": -gain * scale, "constraints": constraints, "integrality": whole}
    return arguments | {"bounds": Bounds(lower, upper)}, form.profit


def follow(problem, capacity, priority, samples=2048):
    """[I] mean demand served when each rule is followed as written."""
    demand, weights = oracle.scenarios(problem, samples)
    skills, pools = problem.structure.skills, problem.structure.pools
    served = np.zeros(len(skills))
    figures = oracle.by_link(problem)
    speed = np.where(problem.structure.matrix, figures["rate"], 0).max(axis=0)
    for rule in priority:
        if hasattr(rule, "premium"):
            served += (
                rule.share * weights @ _most_profitable(problem, capacity, demand, rule.premium)
            )
            continue
        share, order, barred = rule
        links = problem.structure.matrix.astype(bool)
        for skill, pool in barred:
            links[skills.index(skill), pools.index(pool)] = False
        closed = np.array([[(skill, pool) in barred for pool in pools] for skill in skills])
        turn = [skills.index(name) for tier in order for name in tier]
        assert sorted(turn) == list(range(len(skills)))
        for row, weight in zip(demand, weights, strict=True):
            served += share * weight * _route(links, closed, speed * capacity, row, turn)
    return served


def _most_profitable(problem, capacity, demand, premium):
    """[N, I] demand served by HiGHS at the raised prices."""
    price = problem.price + problem.penalty
    price = price + np.array([dict(premium).get(name, 0) for name in problem.structure.skills])
    margin, by_skill, by_pool = oracle.routing_lp(
        problem.structure.matrix, price, problem.usage_cost, **oracle.by_link(problem)
    )
    count, unit = len(demand), demand.mean() or 1
    rows = sparse.kron(sparse.eye(count), sparse.vstack([by_skill, by_pool]))
    limits = np.hstack([demand, np.tile(np.asarray(capacity, float), (count, 1))]).ravel() / unit
    gain = np.tile(margin / abs(margin).max(), count) * 1e4
    flows = linprog(-gain, rows, limits, options=oracle.TIGHT).x
    return unit * flows.reshape(count, -1) @ by_skill.T


def _route(links, barred, spare, demand, turn):
    """[I] served in turn, one augmenting path at a time."""
    flow = np.zeros(links.shape)

    def place(skill, amount, tried, closed):
        for pool in np.flatnonzero(links[skill]):
            if pool in tried:
                continue
            tried.add(pool)
            moved = 0 if closed[pool] else min(amount, spare[pool])
            spare[pool] -= moved
            for other in np.flatnonzero(flow[:, pool]):
                if not moved and other != skill:
                    moved = place(other, min(amount, flow[other, pool]), tried, closed)
                    flow[other, pool] -= moved
            if moved:
                flow[skill, pool] += moved
                return moved
        return 0

    for skill in turn:
        left = demand[skill]
        while left > 0 and (moved := place(skill, left, set(), barred[skill])):
            left -= moved
    return flow.sum(axis=1)
