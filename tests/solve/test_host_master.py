"""The host's master problem against SciPy, through changes of rows and bounds."""

import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from flexjax.solve._host_master import Master


@given(st.integers(0, 2**31))
def test_each_solve_matches_one_from_nothing(seed):
    rng = np.random.default_rng(seed)
    size, scale = rng.integers(1, 8), 10.0 ** rng.integers(-4, 5)
    gain, rows, limits = rng.normal(size=size), np.zeros((0, size)), np.zeros(0)
    master = Master(gain, np.full(size, scale))
    for step in range(6):
        new, ends = rng.integers(-2, 3, (2, size)).astype(float), rng.integers(-2, 9, 2)
        master.add(new, scale * ends, [step] * 2)
        rows, limits = np.vstack([rows, new]), np.append(limits, ends)
        lower, upper = np.sort(rng.integers(-3, 4, (2, size)), axis=0)
        best = linprog(-gain, rows, limits, bounds=np.array([lower, upper]).T)
        vertex = master.solve(scale * lower, scale * upper)
        if best.status == 2:
            assert vertex.bound == -np.inf
        else:
            assert vertex.bound / scale == pytest.approx(-best.fun, abs=1e-9)
            assert gain @ vertex.point / scale == pytest.approx(-best.fun, abs=1e-9)
            assert (rows @ vertex.point / scale <= limits + 1e-9).all()


def test_thinning_keeps_lasting_rows_and_the_cuts_in_use():
    master, box = Master(np.ones(2), np.ones(2)), (np.zeros(2), np.full(2, 100.0))
    master.add(np.array([[1.0, 0]]), np.array([1.0]))
    master.add(np.tile([0, 1.0], (9, 1)), np.arange(10.0, 1, -1), range(10, 1, -1))
    master.solve(*box)
    master.thin(4)
    assert len(master.tags) == 3
    assert {None, 2} < set(master.tags)
    assert master.solve(*box).bound == pytest.approx(3)


@pytest.mark.skipif(not find_spec("ortools"), reason="OR-Tools comes with `make bench`")
@pytest.mark.parametrize("order", [1, -1])
def test_it_solves_beside_or_tools_whichever_comes_first(order):
    """Both bring a build of HiGHS."""
    ours = """
import numpy as np
from flexjax.solve._host_master import Master
assert Master(np.ones(1), np.ones(1)).solve(np.zeros(1), np.full(1, 3.0)).point == 3
"""
    theirs = """
from ortools.linear_solver import pywraplp
solver = pywraplp.Solver.CreateSolver("HIGHS")
solver.Maximize(solver.NumVar(0, 3, "x"))
assert solver.Solve() == 0 and solver.Objective().Value() == 3
"""
    script = "".join([ours, theirs][::order])
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
