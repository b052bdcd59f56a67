"""Over the paper's experiments: how far its structures are from the best, and a ladder's cost."""

from __future__ import annotations

import sys
from itertools import product

import numpy as np
import pandas as pd

import flexjax as fj
from bench.timing import machine, print_table

PAPERS = ["overflow", "chain", "nested"]
LADDERS = ["ladder, any entry", "ladder, one entry"]
TOL = {3: 1e-4, 8: 5e-4}


def experiment(demand: fj.Normal, costs: dict[str, float]) -> dict[str, float]:
    """Each structure's shortfall from the best, as a share of the best's profit on fresh draws."""
    options = costs | {"tol": TOL[len(demand.skills)]}
    best = fj.search(demand, **options)
    # The paper's agents all learn the last skill first.
    ladders = [
        fj.search(demand, **options, ladder=True, entry=e) for e in (None, demand.skills[-1:])
    ]
    profit = best.comparison["profit"].to_dict()
    profit["nested"] = profit.get("nested_in_order", profit["nested"])
    profit |= {name: design.profit for name, design in zip(LADDERS, ladders, strict=True)}
    return {name: 1 - profit[name] / best.profit for name in (*PAPERS, "dedicated", *LADDERS)} | {
        "pools": len(best.capacity),
        "most skills": best.structure.matrix.sum(axis=0).max(),
        "gap": best.gap / best.sample_profit,
        "ladder gap": max(design.gap / design.sample_profit for design in ladders),
    }


def solve(**study: object) -> pd.DataFrame:
    """A row for each of `paper_experiments(**study)`."""
    experiments, rows = fj.paper_experiments(**study), []
    for demand, costs in product(experiments["demands"].values(), experiments["costs"]):
        slope = int(np.sign(demand.mean[-1] - demand.mean[0]))
        labels = {"skills": len(demand.skills), "volumes": ["equal", "rising", "falling"][slope]}
        rows.append(labels | experiment(demand, costs))
    return pd.DataFrame(rows)


def report(table: pd.DataFrame) -> None:
    groups = [*table.groupby(["skills", "volumes"]), (("all", "all"), table)]
    table["best of the three"] = table[PAPERS].min(axis=1)
    for title, names in (
        ("Shortfall from the best structure", [*PAPERS, "best of the three", "dedicated"]),
        ("Cost of a career ladder", [*LADDERS, "nested"]),
    ):
        rows = []
        for labels, group in groups:
            part = table.loc[group.index]
            cells = (f"{part[name].mean():z.2%} ({part[name].max():z.2%})" for name in names)
            rows.append([*labels, len(part), *cells])
        print_table(f"{title}: mean (worst).", ["Skills", "Volumes", "Experiments", *names], rows)
    rows = [
        [
            *(skills, f"{part['pools'].median():g}", f"{(part['most skills'] <= 2).mean():.0%}"),
            *(f"{(part['overflow'] <= 1e-3).mean():.0%}", f"{part['gap'].max():.3%}"),
            f"{part['ladder gap'].max():.3%}",
        ]
        for skills, part in table.groupby("skills")
    ]
    header = ["Skills", "Median pools", "Nobody holds over 2 skills", "Overflow within 0.1%"]
    print_table("The best structures.", [*header, "Worst gap", "Worst gap with a ladder"], rows)


def main(*cv: float) -> None:
    """All 660 experiments, by default at the coefficients of variation 0.1 and 0.2."""
    report(solve(**({"cv": cv} if cv else {})))


if __name__ == "__main__":
    print(machine())
    main(*map(float, sys.argv[1:]))
