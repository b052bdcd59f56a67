"""The cold `flexjax paper` process against HiGHS on the same 1,980 problems."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import flexjax as fj
from bench import peers
from bench.timing import duration, machine, print_table, ratio, require


def run_command(folder: Path) -> tuple[float, float]:
    """Seconds, and mean cores at work, for a process that keeps compiled programs in `folder`."""
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(folder / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-m", "flexjax", "paper", "--out", str(folder)]
    before, start = os.times(), time.perf_counter()
    subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
    seconds, after = time.perf_counter() - start, os.times()
    cpu = (after.children_user - before.children_user) + (
        after.children_system - before.children_system
    )
    return seconds, cpu / seconds


def time_highs(rows: pd.DataFrame) -> np.ndarray:
    """Seconds for each row of results.csv, whose profit must be within its gap of HiGHS's."""
    study, times = fj.paper_experiments(), []
    for row in rows.itertuples():
        demand = study["demands"][row.demand]
        structure = study["structures"][row.structure](demand.skills)
        problem = fj.Problem(structure, demand, row.price, row.cost, row.flex_cost)
        best, seconds = peers.highs_stage1(problem)
        require(abs(best - row.sample_profit) <= row.gap, f"{row.structure} for {row.demand}")
        times.append(seconds)
    return np.array(times)


def main(each: int = 8) -> None:
    """Run the command twice, and HiGHS on `each` problems of each structure and data set."""
    with tempfile.TemporaryDirectory() as name:
        cold, busy = run_command(Path(name))
        results = pd.read_csv(Path(name) / "results.csv")
        cached, _ = run_command(Path(name))
    require(len(results) == 1980, "there are not 1,980 rows")
    require(bool((results["status"] == "converged").all()), "a gap above 1e-4")
    rows, total, variance = [], 0.0, 0.0
    for (data_set, structure), group in results.groupby(["data_set", "structure"]):
        times = time_highs(group.sample(each, random_state=0))
        total += len(group) * times.mean()
        variance += len(group) ** 2 * times.var(ddof=1) / each
        figures = duration(times.mean()), f"{len(group) * times.mean():,.0f} s"
        rows.append([data_set, structure, len(group), each, *figures])
    print_table(
        "HiGHS's interior point on the paper's problems at 2,048 scenarios, on one core.",
        ["Data set", "Structure", "Problems", "Timed at random", "Mean", "All, estimated"],
        rows,
    )
    print_table(
        f"The whole `flexjax paper` process, with {busy:.1f} cores busy when cold. HiGHS takes "
        f"about {total:,.0f} s (standard error {variance**0.5:,.0f} s) for the 1,980 problems. The "
        "command also solves Figure 5's structure, the other reading of Cv, and Tables 2 and 3.",
        ["Compilation cache", "Time", "Ratio"],
        [
            ["Empty", duration(cold), ratio(total / cold)],
            ["Filled by the first run", duration(cached), ratio(total / cached)],
        ],
    )


if __name__ == "__main__":
    print(machine())
    main(*map(int, sys.argv[1:]))
