"""The tables of the paper's report: ours beside the printed figures."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

from flexjax.study._paper import DATA_SETS, ORDERINGS, READINGS, STRUCTURES
from flexjax.study._paper_checks import STARTS, TOL
from flexjax.study._paper_printed import RANK_TABLES
from flexjax.study._paper_study import FIGURE_5
from flexjax.views._paper_data import Summary
from flexjax.views._table import Column, Table

PAPER = "Paper"
LABELS = {reading: f"Cv {low:g} and {high:g}" for reading, (low, high) in READINGS.items()}
SKILLS = {data_set: f"{skills} skills" for skills, data_set in DATA_SETS.items()}
_METHODS = {"gpa": "flexjax, default", "paper": "flexjax, the paper's rule"}
_IN_ORDER = " / ".join(STRUCTURES)


def observations(summary: Summary) -> Table:
    rows: dict[int, dict[str, str]] = {}
    for found in summary["observations"]:
        row = rows.setdefault(found["observation"], {"Observation": str(found["observation"])})
        extent = "in every experiment" if found["always"] else "in most experiments"
        row[LABELS[found["reading"]]] = f"holds {extent}" if found["holds"] else "does not hold"
    return _table("The three Observations, under each reading of Cv", rows.values())


def claims(summary: Summary) -> Table:
    rows: dict[tuple[int, int], dict[str, str]] = {}
    for found in summary["observations"]:
        for k, claim in enumerate(found["claims"]):
            total, theirs = claim["experiments"], claim["printed_first"]
            start = {
                "Observation": str(found["observation"]),
                "Claim": f"{claim['structure']} first in {claim['measure']}",
                "Where": f"{SKILLS[claim['data_set']]}, {claim['ordering']}",
                PAPER: "not printed" if theirs is None else f"{theirs} of {total}",
            }
            row = rows.setdefault((found["observation"], k), start)
            row[LABELS[found["reading"]]] = f"{claim['first']} of {total} ({claim['paired']})"
    note = (
        "An Observation holds if each of its claims is true in more than half of the experiments. "
        "In brackets are the first places that a paired 90% interval confirms. Observation 1 is "
        "judged without the exceptions that the paper names: means of (30, 40, 50), and eight "
        "skills at high costs."
    )
    return _table("The evidence for each Observation", rows.values(), note)


def first_counts(summary: Summary) -> dict[tuple[str, str], dict[str, list[int]]]:
    """By data set and ordering, and then by source, each structure's first places in profit."""
    counts: dict[tuple[str, str], dict[str, list[int]]] = {}
    for data_set, ordering, reading in product(SKILLS, ORDERINGS, READINGS):
        keys = {"data_set": data_set, "ordering": ordering, "reading": reading}
        cells = select(summary["ranks"], measure="profit", rank=1, **keys)
        row = counts.setdefault((data_set, ordering), {PAPER: [c["printed_count"] for c in cells]})
        row[LABELS[reading]] = [cell["count"] for cell in cells]
    return counts


def first_places(summary: Summary) -> Table:
    rows = (
        {"Data set": SKILLS[data_set], "Mean demands": ordering}
        | {source: _joined(counts) for source, counts in sources.items()}
        for (data_set, ordering), sources in first_counts(summary).items()
    )
    return _table(f"First places in profit: {_IN_ORDER}", rows)


def table_2(summary: Summary) -> Table:
    names, rows = ("Least", "Greatest", "Mean"), []
    starts = [f"Greatest from {start}" for start in STARTS]
    for found in summary["table_2"]:
        if found["method"] == "gpa":
            theirs = dict(zip(names, found["printed_error_percent"], strict=True))
            rows.append({"Problem": found["problem"], "By": PAPER, **theirs})
        errors = [*found["error_percent"], *found["worst_by_start"].values()]
        ours = dict(zip([*names, *starts], errors, strict=True))
        rows.append({"By": _METHODS[found["method"]], **ours})
    note = (
        "An experiment's error is that of its worst pool, or of the total where all pools are "
        f"fully flexible, against the newsvendor formula. The default method runs with tol={TOL:g} "
        "here, since profit is flat near the best capacity."
    )
    return _table("Table 2: error in capacity, in per cent", rows, note, whole=False)


def table_3(summary: Summary) -> Table:
    rows = []
    for problem in dict.fromkeys(found["problem"] for found in summary["table_3"]):
        ours = select(summary["table_3"], problem=problem)
        best = ours[0]["printed_optimum"]
        rows.append({"Problem": str(problem), "By": "Netessine et al.", "Capacity": _joined(best)})
        lines = [(PAPER, ours[0]["printed_capacity"], "")]
        lines += [(f"{_METHODS[x['method']]}, {x['demand']}", x["capacity"], ".1f") for x in ours]
        for source, capacity, form in lines:
            errors = [100 * (c / b - 1) for c, b in zip(capacity, best, strict=True)]
            shown = {"Capacity": _joined(capacity, form), "Difference (%)": _joined(errors, "+.1f")}
            rows.append({"By": source, **shown})
    note = (
        "Differences are from the rounded capacities of Netessine et al., as the paper prints "
        "them. Negative demand is clipped to zero, or truncated away. Each run starts from mean "
        "demand."
    )
    return _table("Table 3: capacity of each resource", rows, note)


def rank_table(summary: Summary, number: int) -> Table:
    data_set, measure = RANK_TABLES[number]
    sources = [(PAPER, "likely", "printed_"), *((LABELS[r], r, "") for r in READINGS)]
    rows = [
        {"Source": source if rank == 1 else "", "Rank": str(rank)}
        | {
            f"{c['ordering']}: {c['structure']}": f"{c[key + 'separate']}/{c[key + 'count']}"
            for c in select(summary["ranks"], table=number, reading=reading, rank=rank)
        }
        for (source, reading, key), rank in product(sources, (1, 2, 3))
    ]
    return _table(f"Table {number}: ranks in {measure}, with {SKILLS[data_set]}", rows)


def correlation(summary: Summary) -> Table:
    rows = (
        {"Reading": LABELS[found["reading"]], "Correlation": f"{found['corr']:g}"}
        | _unchanged(found)
        | {"First places": _joined(found["first"].values()), **_mean_profits(found, STRUCTURES)}
        for found in summary["correlation"]
    )
    note = f"Ranks are in profit, against independent demand. First places are {_IN_ORDER}."
    return _table("Correlation between skills A and B", rows, note)


def variation(summary: Summary) -> Table:
    rows = (
        {"Reading": LABELS[found["reading"]], **_unchanged(found)}
        | {"Total capacity rises": _joined(found["capacity_rises"].values())}
        for found in summary["variation"]
    )
    note = f"Demands are independent. The last column counts experiments, for {_IN_ORDER}."
    return _table("From the lower Cv to the higher", rows, note)


def examples(summary: Summary) -> Table:
    rows = []
    for found in summary["examples"]:
        if found["cv"] == summary["examples"][0]["cv"]:
            name = f"{found['structure']}, ({', '.join(map(str, found['mean_demand']))})"
            rows.append({"Example": name, "By": PAPER, **_example(found, "printed_")})
            rows[-1] |= {"Best structure": found["structure"]}
        best = {"Best structure": found["best_structure"], "Its profit": found["best_profit"]}
        rows.append({"By": f"Cv {found['cv']:g}", **_example(found, ""), **best})
    return _table("Section 6.3: two demands under cost configuration 3", rows, whole=False)


def figure_5(summary: Summary) -> Table:
    rows = (
        {"Reading": LABELS[reading], "Where": f"{SKILLS[found['data_set']]}, {found['ordering']}"}
        | _mean_profits(found, (*STRUCTURES, FIGURE_5))
        | {"Clearly first": f"{found['clearly_first']} of {found['experiments']}"}
        | {"Mean lead": f"{found['lead']:+.2%}"}
        for reading in READINGS
        for found in select(summary["figure_5"], reading=reading)
    )
    note = (
        f"The last two columns are for {FIGURE_5}: how often a paired 90% interval puts it above "
        "all three others, and its mean lead over the best of them. Demands are independent."
    )
    return _table("Figure 5's structure beside the other three", rows, note)


def select(records: Iterable[dict[str, Any]], **values: Any) -> list[dict[str, Any]]:
    """The records that have all these values."""
    return [record for record in records if values.items() <= record.items()]


def _example(found: Mapping[str, Any], key: str) -> dict[str, Any]:
    return {"Profit": found[f"{key}profit"], "Throughput": found[f"{key}throughput"]}


def _unchanged(found: Mapping[str, Any]) -> dict[str, str]:
    names = {"Same ranking": "same_ranking", "Same winner": "same_first"}
    return {name: f"{found[key]} of {found['experiments']}" for name, key in names.items()}


def _mean_profits(found: Mapping[str, Any], structures: Sequence[str]) -> dict[str, float]:
    return {f"Mean profit, {name}": found["profit"][name] for name in structures}


def _joined(values: Iterable[float], form: str = "") -> str:
    return " / ".join(format(value, form) for value in values)


def _table(
    title: str, rows: Iterable[Mapping[str, Any]], note: str = "", *, whole: bool = True
) -> Table:
    """Rows may leave cells out. Figures are rounded to `whole` numbers, or else have decimals."""
    rows, columns = list(rows), []
    for name in dict.fromkeys(name for row in rows for name in row):
        values = [row.get(name) for row in rows]
        is_text = any(isinstance(value, str) for value in values)
        columns.append(Column(name, values, "text" if is_text else "whole" if whole else "amount"))
    return Table(title.partition(":")[0], title, columns, note)
