"""A problem's parameters by name, such as "flex_cost", "mean[cards]" or "corr[cards, loans]"."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from flexjax._errors import InputError, nearest_name
from flexjax.model._checks import Names, Values, check_values
from flexjax.model._links import on_links
from flexjax.model._problem import BY_LINK, Problem
from flexjax.model._risk import CVaR
from flexjax.model._tree import refuse_traced
from flexjax.model.demand._base import Empirical
from flexjax.model.demand._copula import check_correlation, is_interior
from flexjax.model.demand._marginals import Marginals

_BY_POOL = ("cost", "flex_cost", "usage_cost")
_MONEY = ("price", "cost", "flex_cost", "usage_cost", "penalty")
_OPTIONAL = (*BY_LINK, "slowdown")
_RISK = ("tail", "weight")
_IN_DEMAND_UNITS = ("samples", "rates", "_quantiles", "mean", "std", "low", "high")
_MOST_PAIRS = 15  # listed by default


@dataclass(frozen=True)
class Parameter:
    """A line through a problem: each named field moves by `direction` for a unit of the value."""

    value: float
    direction: dict[str, np.ndarray]


def check_plain(problem: Any) -> Problem:
    """Refuse anything but a Problem whose values are known."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}")
    refuse_traced(
        problem, "the what-if helpers take plain numbers; under jit or grad, use optimize"
    )
    return problem


def holder(problem: Problem, name: str) -> Any:
    """What a figure is an attribute of: the problem, its risk or its demand."""
    if name in _RISK:
        return problem.risk
    return problem if name in (*_MONEY, *_OPTIONAL, "fill_rate") else problem.demand


def field(problem: Problem, name: str) -> np.ndarray:
    """A figure of the problem, its risk or its demand. One that was left out has its default."""
    values = getattr(holder(problem, name), name)
    values = np.asarray(name == "rate" if values is None else values, float)
    return on_links(values, problem.structure, 0) if name in BY_LINK else values


def start_of(problem: Problem, name: str, direction: np.ndarray) -> np.ndarray:
    """A field, with one number spread out if `direction` moves its entries separately."""
    values = field(problem, name)
    if name == "corr" and direction.ndim > values.ndim:
        return np.where(np.eye(len(direction)), 1, values)
    return values + np.zeros(direction.shape)


def with_fields(problem: Problem, fields: dict[str, Values]) -> Problem:
    """A checked copy of the problem with some of its figures, or its demand's, replaced."""
    demand = problem.demand
    own, of_risk, of_demand = (
        {name: values for name, values in fields.items() if holder(problem, name) is each}
        for each in (problem, problem.risk, demand)
    )
    if of_risk:
        own["risk"] = CVaR(**vars(problem.risk) | of_risk)
    if of_demand and isinstance(demand, Marginals):
        if "corr" in of_demand:
            check_correlation(of_demand["corr"], demand._size, None)
        check_values("demand", of_demand.get("_quantiles", 0))
        own["demand"] = demand._with(**of_demand)
    elif of_demand:
        kind = Empirical if isinstance(demand, Empirical) else type(demand)
        arguments = {name: getattr(demand, name) for name in (*kind._leaves, *kind._static)}
        own["demand"] = kind(**arguments | of_demand)
    return problem.replace(**own)


def moved(problem: Problem, parameter: Parameter, value: float) -> Problem:
    """The problem with the parameter set to `value`."""
    fields = {}
    for name, direction in parameter.direction.items():
        # In this order, a value of 0 gives exactly 0 and not a negative trace of rounding.
        rest = start_of(problem, name, direction) - parameter.value * direction
        trace = np.abs(rest) < 1e-12 * np.abs(parameter.value * direction)
        fields[name] = np.where(trace, 0, rest) + value * direction
    return with_fields(problem, fields)


def parameter_of(problem: Problem, name: Any) -> Parameter:
    """Look a parameter up by its name."""
    known = _kinds(problem)
    kind, _, inside = str(name).partition("[")
    entries = _entries(problem, kind) if kind in known else {}
    entry = inside.removesuffix("]")
    if kind not in known or (inside and entry not in entries):
        names = [*known, *(f"{kind}[{entry}]" for entry in entries)]
        nearest = nearest_name(name, names, however_far=True)
        raise InputError(
            f"this problem has no parameter {name!r}; did you mean {nearest!r}? It has {known}, "
            "each also for one skill or pool, as in "
            f"'price[{problem.structure.skills[0]}]'"
        )
    if kind == "corr":
        return _correlation(problem, entries.get(entry) if inside else None)
    if kind in BY_LINK:
        return _links(problem, kind, entries[entry] if inside else None)
    chosen = np.eye(len(entries))[entries[entry]] if inside else None
    if kind == "demand":
        return _volume(problem, chosen)
    if kind == "cv" and "cv" not in problem.demand._leaves:
        mean, std = field(problem, "mean"), field(problem, "std")
        value, direction = _line(std / np.where(mean > 0, mean, np.inf), chosen)
        return Parameter(value, {"std": direction * mean})
    if kind == "fill_rate" and not inside:  # every target moves by as many points
        targeted = (problem.fill_rate > 0) | ~problem.fill_rate.any()
        return Parameter(float(problem.fill_rate[targeted].mean()), {kind: 1.0 * targeted})
    value, direction = _line(field(problem, kind), chosen)
    return Parameter(value, {kind: direction})


def usual_names(problem: Problem) -> list[str]:
    """Each figure as the problem states it, leaving out those that have no derivative."""
    demand, known, names = problem.demand, _kinds(problem), list[str]()
    kinds = [name for name in demand._leaves if name in known and name != "corr"]
    kinds = [] if demand._discrete else kinds
    if {"samples", "rates", "_quantiles"} & set(demand._leaves):
        kinds.insert(0, "demand")
    for kind in (*_MONEY, *kinds):
        several = kind == "demand" or field(problem, kind).ndim
        names += [f"{kind}[{entry}]" for entry in _entries(problem, kind)] if several else [kind]
    if "corr" in known and not demand._discrete:
        corr, pairs = field(problem, "corr"), list(combinations(problem.structure.skills, 2))
        if is_interior(corr, demand._size):
            listed = corr.ndim and len(pairs) <= _MOST_PAIRS
            names += [f"corr[{a}, {b}]" for a, b in pairs] if listed else ["corr"]
    names += [name for name in _OPTIONAL if getattr(problem, name) is not None]
    if np.ndim(problem.fill_rate):
        targeted = np.compress(problem.fill_rate > 0, problem.structure.skills)
        names += [f"fill_rate[{skill}]" for skill in targeted]
    elif problem.fill_rate is not None:
        names.append("fill_rate")
    return names + [name for name in _RISK if name in known]


def _kinds(problem: Problem) -> list[str]:
    leaves = problem.demand._leaves
    kinds = ["demand"] * any(name in _IN_DEMAND_UNITS for name in leaves)
    kinds += [name for name in ("mean", "std", "low", "high") if name in leaves]
    kinds += ["cv"] * ("std" in leaves or "cv" in leaves)
    kinds += ["corr"] * ("corr" in leaves and problem.demand._size > 1)
    target = ["fill_rate"] * (problem.fill_rate is not None)
    return [*_MONEY, *kinds, *_OPTIONAL, *target, *(() if problem.risk is None else _RISK)]


def _entries(problem: Problem, kind: str) -> dict[str, Any]:
    """What may stand in a name's brackets, and where it points."""
    skills, pools = problem.structure.skills, problem.structure.pools
    if kind == "corr":
        return _pairs(skills, skills, 1 - np.eye(len(skills)))
    if kind in BY_LINK:
        return _pairs(skills, pools, problem.structure.matrix)
    single = kind in (*_RISK, "slowdown") or (kind == "fill_rate" and not problem.fill_rate.ndim)
    labels = () if single else pools if kind in _BY_POOL else skills
    return {label: k for k, label in enumerate(labels)}


def _pairs(rows: Names, columns: Names, allowed: np.ndarray) -> dict[str, Any]:
    places = np.argwhere(allowed)
    return {f"{rows[i]},{space}{columns[j]}": (i, j) for i, j in places for space in (" ", "")}


def _links(problem: Problem, kind: str, link: tuple[int, int] | None) -> Parameter:
    """One link's figure, or the average over the links, with all moving in proportion."""
    links = problem.structure.matrix > 0
    chosen = None if link is None else (np.argwhere(links) == link).all(axis=1) * 1.0
    direction = np.zeros(links.shape)
    value, direction[links] = _line(field(problem, kind)[links], chosen)
    return Parameter(value, {kind: direction})


def _line(values: np.ndarray, chosen: np.ndarray | None) -> tuple[float, np.ndarray]:
    """One entry alone, or the average, with all entries moving in proportion."""
    if chosen is not None:
        return float((values * chosen).sum()), chosen
    average = float(values.mean())
    return average, values / average if average else np.ones(values.shape)


def _volume(problem: Problem, chosen: np.ndarray | None) -> Parameter:
    """Mean demand, of one skill or in total, with the whole distribution scaled."""
    demand: Any = problem.demand
    scaled = np.ones(demand._size) if chosen is None else chosen
    value = float(demand.mean @ scaled)
    names = [name for name in demand._leaves if name in _IN_DEMAND_UNITS]
    if isinstance(demand, Marginals):  # its table has a row for each skill
        scaled = scaled[:, None]
    if value:
        return Parameter(value, {name: field(problem, name) * scaled / value for name in names})
    # No demand has no shape to scale: what appears is certain.
    step = scaled / scaled.sum()
    return Parameter(0, {name: 0 * field(problem, name) + step * (name != "std") for name in names})


def _correlation(problem: Problem, pair: tuple[int, int] | None) -> Parameter:
    """One pair's correlation, or the average, with all pairs moving by the same amount."""
    corr, size = field(problem, "corr"), problem.demand._size
    if pair is None and not corr.ndim:
        return Parameter(float(corr), {"corr": np.ones(())})
    direction = 1 - np.eye(size)
    if pair is not None:
        direction = np.zeros((size, size))
        direction[pair] = direction[pair[::-1]] = 1
    return Parameter(float((corr * direction).sum() / direction.sum()), {"corr": direction})
