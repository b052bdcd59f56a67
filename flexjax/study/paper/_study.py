"""Running the paper's whole study.

That is its comparison of structures, under both readings of its Cv and with Figure 5's structure
too, and its checks of the method (section 5.2): newsvendors, and two problems with upgrades.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flexjax.model._builders import chained_overflow
from flexjax.model._problem import Problem, unit_cost_of
from flexjax.model._structure import Structure
from flexjax.model.demand._distributions import Normal
from flexjax.solve._optimize import check_settings, solve_problems
from flexjax.study.grid._grid import grid
from flexjax.study.grid._ranking import rank
from flexjax.study.paper import _experiments as paper

FIGURE_5 = "chained_overflow"
METHODS = ("gpa", "paper")
STARTS = (100, 50, 0)
RULE_DRAWS, RULE_STEPS = 2048, 1000  # the paper's R and N, for which it gives no values
_SKILLS = 3  # smaller problems are padded to this many, so each method is compiled once
_MEAN = 50
# The paper omits these. They are recalled from Netessine, Dobson and Shumsky (2002), and were not
# checked against that article. Each row is a class of demand, and its own resource.
_UPGRADE_FIELDS = ("price", "usage_cost", "penalty", "cost", "mean", "std")
_UPGRADES = {
    1: [(42, 18, 12, 20, 120, 50), (35, 10, 7, 18, 200, 80)],
    2: [(70, 40, 7, 20, 120, 50), (50, 30, 5, 15, 165, 80), (35, 20, 3, 12, 220, 100)],
}


class Reproduction(NamedTuple):
    """Everything that is solved.

    Attributes:
        cells: A grid of four structures, with the columns that `labelled` adds.
        newsvendors: Table 2's experiments.
        upgrades: Table 3's capacities.
        settings: The grid's seed, samples, tolerance and library versions.
    """

    cells: pd.DataFrame
    newsvendors: pd.DataFrame
    upgrades: list[dict[str, Any]]
    settings: dict[str, Any]

    def ranked(self, by: str) -> pd.DataFrame:
        """The paper's three structures, ranked among themselves."""
        return rank(self.cells[self.cells["structure"].isin(paper.STRUCTURES)], by=by)


def reproduce(seed: int, samples: int) -> Reproduction:
    """Solve it all. `samples` is for the comparison of structures, not for Tables 2 and 3."""
    study = paper.paper_experiments(cv=[cv for levels in paper.READINGS.values() for cv in levels])
    study["structures"][FIGURE_5] = chained_overflow
    cells = grid(**study, seed=seed, samples=samples)
    settings = {name: cells.attrs[name] for name in ("seed", "samples", "tol", "versions")}
    cells.attrs = {}  # pandas copies them at every step
    upgrades = list(upgrade_capacities(seed))
    return Reproduction(labelled(cells), newsvendor_errors(seed), upgrades, settings)


def labelled(cells: pd.DataFrame) -> pd.DataFrame:
    """A grid of the paper's experiments, with the paper's own labels for them."""
    labels = pd.DataFrame(
        {"demand": case.name, "reading": reading, "data_set": paper.DATA_SETS[len(case.mean)]}
        | {"ordering": case.ordering, "corr": case.corr}
        for reading, levels in paper.READINGS.items()
        for case in paper.cases(levels)
    ).set_index("demand")
    # The grid's `corr` is one shared by every pair of skills. Here it is that of A and B.
    joined = cells.drop(columns="corr").join(labels, on="demand")
    return joined.assign(configuration=joined["cost_setting"] + 1)


class _Newsvendors(NamedTuple):
    """A combination from Table 1. With no `flex_cost`, each resource has one skill; else all."""

    skills: int
    std: float
    price: float
    cost: float
    flex_cost: float

    @property
    def name(self) -> str:
        return f"{self.skills}-{self.skills} {'flexible' if self.flex_cost else 'specialized'}"

    @property
    def problem(self) -> Problem:
        links = np.ones((self.skills,) * 2) if self.flex_cost else np.eye(self.skills)
        demand = Normal(_padded([_MEAN] * self.skills), _padded([self.std] * self.skills))
        return Problem(Structure(_padded(links)), demand, self.price, self.cost, self.flex_cost)

    def error(self, capacity: np.ndarray) -> float:
        """The relative error of the worst pool, or of the total where pools are all alike."""
        pooled = self.skills if self.flex_cost else 1
        unit_cost = float(unit_cost_of(self.cost, self.flex_cost, self.skills))
        demand = NormalDist(_MEAN * pooled, self.std * pooled**0.5)
        best = demand.inv_cdf(1 - unit_cost / self.price)
        return float(np.abs((capacity.sum() if self.flex_cost else capacity) / best - 1).max())


def newsvendor_errors(seed: int) -> pd.DataFrame:
    """Table 2's experiments: a row for each, from each start and by each method."""
    settings = product((3, 2), (5, 10), (50, 40, 30), (15, 10, 5), (5, 2, 0))
    experiments = [_Newsvendors(*each) for each in settings]
    problems = [experiment.problem for experiment in experiments]
    return pd.DataFrame(
        {"problem": experiment.name, "method": method, "start": start, **experiment._asdict()}
        | {"capacity": capacity.tolist(), "error": experiment.error(capacity)}
        for method, start in product(METHODS, STARTS)
        for experiment, capacity in zip(
            experiments, _capacities(problems, method, start, seed), strict=True
        )
    )


def upgrade_problem(number: int, *, truncate: bool = False) -> Problem:
    """A problem of Table 3: each resource serves its own class and the next one down."""
    rows = np.array(_UPGRADES[number], float)
    given = dict(zip(_UPGRADE_FIELDS, rows.T, strict=True))
    return Problem(
        Structure(_padded(np.eye(len(rows)) + np.eye(len(rows), k=-1))),
        Normal(_padded(given["mean"]), _padded(given["std"]), truncate=truncate),
        price=_padded(given["price"]),
        cost=given["cost"],
        usage_cost=given["usage_cost"],
        penalty=_padded(given["penalty"]),
    )


def upgrade_capacities(seed: int) -> Iterator[dict[str, Any]]:
    """Table 3's capacities, from mean demand. The paper's "truncated" can be read in two ways."""
    runs = ("gpa", "clipped"), ("gpa", "truncated"), ("paper", "clipped")
    for number, (method, demand) in product(_UPGRADES, runs):
        problem = upgrade_problem(number, truncate=demand == "truncated")
        start = [row[_UPGRADE_FIELDS.index("mean")] for row in _UPGRADES[number]]
        (capacity,) = _capacities([problem], method, start, seed)
        yield {"problem": number, "method": method, "demand": demand, "capacity": capacity.tolist()}


def _padded(values: Any) -> np.ndarray:
    """Rows of zeros, up to three skills: one with no demand and no pool changes nothing."""
    array = np.asarray(values, float)
    return np.concatenate([array, np.zeros((_SKILLS - len(array), *array.shape[1:]))])


def _capacities(
    problems: Sequence[Problem], method: str, start: Any, seed: int
) -> list[np.ndarray]:
    steps = RULE_STEPS if method == "paper" else None
    settings = check_settings(seed, RULE_DRAWS, method=method, start=start, max_steps=steps)
    solutions = solve_problems(problems, replace(settings, unroll=False))
    return [np.asarray(solution.capacity, float) for solution in solutions]
