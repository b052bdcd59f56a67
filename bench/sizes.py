"""A long study: 100 sizes of problem in one process, each of which needs programs of its own."""

from __future__ import annotations

import sys
import time
from pathlib import Path

import numpy as np

import flexjax as fj
from bench.timing import duration, machine, peak_megabytes, print_table, require

MOST_MEGABYTES = 3000
MAPS = Path("/proc/self/maps")  # on Linux, which allows a process 65,530


def main(count: int = 100) -> None:
    rows, start = [], time.perf_counter()
    for done, skills in enumerate(range(3, 3 + count), 1):
        rng = np.random.default_rng(skills)
        demand = fj.Empirical(rng.gamma(8, 5, (64, skills)))
        figures = {"rate": rng.uniform(0.7, 1.3, (skills, skills)), "risk": fj.CVaR(0.5, 0.5)}
        solution = fj.optimize(fj.Problem(fj.chain(skills), demand, 50, 15, 2, **figures))
        require(solution.converged, f"{skills} skills end at {solution.status}")
        if done in (1, 10, 25, 50, 75, count):
            mappings = f"{len(MAPS.read_text().splitlines()):,}" if MAPS.exists() else "–"
            seconds = time.perf_counter() - start
            rows.append([done, duration(seconds), f"{peak_megabytes():,.0f} MB", mappings])
    print_table(
        "Chains of 3 skills and more, with rates by link, a CVaR and 64 scenarios.",
        ["Sizes so far", "Time", "Peak memory", "Memory mappings"],
        rows,
    )
    if peak_megabytes() > MOST_MEGABYTES:
        sys.exit(f"The study took more than {MOST_MEGABYTES:,} MB.")


if __name__ == "__main__":
    print(machine())
    main(*map(int, sys.argv[1:]))
