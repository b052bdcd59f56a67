"""Structures, their builders, and the checks on problems."""

import jax
import numpy as np
import pandas as pd
import pytest

import flexjax as fj
from flexjax.model._builders import nested_by_volume

ABC = ["A", "B", "C"]


def held(structure):
    return ["".join(np.array(structure.skills)[column > 0]) for column in structure.matrix.T]


@pytest.mark.parametrize(
    ("structure", "pools"),
    [
        (fj.dedicated(ABC), ["A", "B", "C"]),
        (fj.full(ABC), ["ABC"]),
        (fj.chain(ABC), ["AB", "BC", "AC"]),
        (fj.chain([*ABC, "D"], k=3), ["ABC", "BCD", "ACD", "ABD"]),
        (fj.chain(["A"]), ["A"]),
        (fj.nested(ABC), ["ABC", "BC", "C"]),
        (fj.overflow(ABC), ["A", "B", "C", "ABC"]),
        (fj.chained_overflow(ABC), ["A", "B", "C", "AB", "BC", "AC"]),
        (fj.pairs([*ABC, "D"]), ["AB", "AC", "AD", "BC", "BD", "CD"]),
        (nested_by_volume(ABC, np.array([50, 900, 7])), ["ABC", "AB", "B"]),
        (fj.Structure.from_pools({"x": ["B", "A"], "y": "A"}), ["BA", "A"]),
    ],
)
def test_pools_hold_the_right_skills(structure, pools):
    assert held(structure) == pools


def test_a_structure_is_a_constant_pytree():
    matrix = np.eye(2)
    structure = fj.Structure(matrix, ["a", "b"], ["x", "y"])
    matrix[0, 1] = 1
    assert structure == fj.Structure(structure.to_frame()) == jax.jit(lambda s: s)(structure)
    assert structure.matrix.tolist() == [[1, 0], [0, 1]]
    assert len({structure, fj.dedicated(2), fj.dedicated(2)}) == 2
    assert fj.chain(["a", "b"]).pools == ("a+b", "a+b #2")


def test_named_demand_is_matched_to_the_structure_by_name():
    structure = fj.Structure.from_pools({"desk": ["loans", "cards"], "front": ["cards"]})
    demand = fj.Empirical(pd.DataFrame({"cards": [5], "loans": [1]}))
    problem = fj.Problem(structure, demand, {"loans": 9, "cards": 2}, 1, flex_cost=0.5)
    assert problem.structure.matrix.tolist() == [[1, 1], [1, 0]]
    assert problem.price.tolist() == [2, 9]
    assert problem.unit_cost.tolist() == [1.5, 1]
    with pytest.raises(fj.InputError, match="order of price is unclear"):
        fj.Problem(structure, demand, [9, 2], 1)


TWO = fj.Normal([1, 2], 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fj.Structure([[1, 2]]), r"matrix\[0, 1\] is 2"),
        (lambda: fj.Structure([1, 0]), r"\[skills, pools\]"),
        (lambda: fj.Structure([[1], [1, 0]]), "rows of equal length"),
        (lambda: fj.Structure(np.eye(2), ["a", "a"]), "'a' is used twice"),
        (lambda: fj.Structure(np.eye(2), pools=["a"]), "1 pool names for 2"),
        (lambda: jax.jit(fj.Structure)(np.eye(2)), "outside jit"),
        (lambda: fj.Structure.from_pools({"x": ["a"]}, ["b"]), "'x' holds 'a'"),
        (lambda: fj.chain(0), "at least 1"),
        (lambda: fj.chain(10**9), "the limit is 256"),
        (lambda: fj.pairs(200), "the limit is 4,096"),
        (lambda: fj.Empirical([[1, 2], [3, np.nan]], skills=["a", "b"]), r"\[1, 1\] for 'b'"),
        (lambda: fj.Empirical([[1, -2]]), "negative"),
        (lambda: fj.Empirical([[np.inf]]), "infinite"),
        (lambda: fj.Empirical([1, 2]), r"\[scenarios, skills\]"),
        (lambda: fj.Empirical(np.zeros((0, 2))), "number of scenarios"),
        (lambda: fj.Empirical(np.broadcast_to(1.0, (10**9, 2))), "the limit"),
        (lambda: fj.Empirical([[1]], [0]), "all zero"),
        (lambda: fj.Empirical([[1]], [1, 1]), "weights has shape"),
        (lambda: fj.Empirical(pd.DataFrame({"d": pd.to_datetime(["2024"])})), "'d' holds dates"),
        (lambda: fj.Empirical(pd.DataFrame({"n": ["x"]})), "'n' must be numbers"),
        (lambda: fj.Problem(fj.chain(3), TWO, 5, 1), "3 skills, but the demand has 2"),
        (lambda: fj.Problem(fj.chain(2), [[1, 2]], 5, 1), "Empirical"),
        (lambda: fj.Problem(fj.full(2), TWO, 5, [1, 2]), "each of the 1 pools"),
        (lambda: fj.Problem(fj.full(2), TWO, 5, -1), "cost is negative"),
        (lambda: fj.Problem(fj.full(2), TWO, {"a": 1}, 1), "price names"),
        (lambda: fj.Problem(fj.full(["a"]), fj.Poisson({"b": 1}), 5, 1), "the demand's are"),
        (lambda: fj.Problem(fj.full(2), TWO, 5, 1).replace(prize=1), "no 'prize'"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(fj.InputError, match=message):
        build()
