"""Rules and figures that the search refuses. Nothing here compiles."""

import jax
import numpy as np
import pytest

import flexjax as fj

DEMAND = fj.Empirical(np.arange(12.0).reshape(3, 4), skills=["cards", "loans", "fraud", "web"])
USUAL = {"demand": DEMAND, "price": 50, "cost": 15, "flex_cost": 2}


@pytest.mark.parametrize(
    ("rules", "named"),
    [
        (
            {"keep": ["cards+loans+web"], "max_skills": 2},
            "max_skills=2 and keep=['cards+loans+web']",
        ),
        ({"keep": ["cards", "web"], "max_pools": 1}, "max_pools=1 and keep=['cards', 'web']"),
        (
            {"keep": ["web", "cards+loans"], "apart": ["fraud+web", "cards+loans"], "max_pools": 3},
            "apart=['cards+loans'] and keep=['cards+loans']",
        ),
        (
            {"keep": ["cards+loans+web"], "ladder": True, "max_pools": 2, "fixed_cost": 1},
            "max_pools=2, ladder and keep=['cards+loans+web']",
        ),
        (
            {"keep": ["web"], "ladder": True, "entry": ["cards"]},
            "ladder, entry=['cards'] and keep=['web']",
        ),
        (
            {"min_cross_trained": 0.6, "max_cross_trained": 0.2, "max_skills": 3},
            "min_cross_trained=0.6 and max_cross_trained=0.2",
        ),
        ({"min_cross_trained": 0.1, "max_skills": 1}, "max_skills=1 and min_cross_trained=0.1"),
        ({"min_cross_trained": 1, "ladder": True}, "ladder and min_cross_trained=1"),
        (
            {"min_cross_trained": 0.2, "max_cross_trained": 0.4, "max_pools": 1},
            "max_pools=1, min_cross_trained=0.2 and max_cross_trained=0.4",
        ),
        ({"keep": ["web"], "set_cost": {"web": np.inf}}, "keep=['web'] and an infinite set_cost"),
    ],
)
def test_only_the_rules_that_conflict_are_named(rules, named):
    with pytest.raises(fj.InputError) as error:
        fj.search(**USUAL, **rules)
    assert str(error.value) == f"these rules contradict each other: {named}"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"demand": [1, 2]}, "demand must be a distribution"),
        ({"demand": fj.Empirical(np.ones((2, 33)))}, "skills to design for is 33; the limit is 32"),
        ({"demand": fj.Empirical(np.ones((100_001, 1)))}, "the limit is 100,000"),
        ({"price": [1, 2]}, "price has shape"),
        ({"price": 1e36}, "too large"),
        ({"cost": [1, 2, 3, 4]}, "set_cost"),
        ({"fixed_cost": -1}, "fixed_cost must be one number of at least 0"),
        ({"usage_cost": float("nan")}, "usage_cost must be"),
        ({"max_skills": 0}, "max_skills must be a whole number of at least 1"),
        ({"max_pools": 2.5}, "max_pools must be a whole number"),
        ({"min_cross_trained": 60}, "a share from 0 to 1"),
        ({"ladder": "yes"}, "True or False"),
        ({"ladder": True, "min_capacity": 0}, "rungs could be empty"),
        ({"entry": ["cards"]}, "and ladder"),
        ({"apart": ["cards", "loans"]}, "'cards' stands alone"),
        ({"apart": 3}, "list of skill sets"),
        ({"keep": ["crads+web"]}, "no skill 'crads'; did you mean 'cards'"),
        ({"keep": [(0, 4)]}, "no skill 4"),
        ({"keep": [()]}, "no skills in it"),
        ({"keep": {"web": -1}}, "keep for 'web' must be"),
        ({"keep": fj.chain(3)}, "keep has 3 skills, not 4"),
        ({"set_cost": {"web+cards": 1, (0, 3): 2}}, r"names 'cards\+web' twice"),
        ({"set_cost": lambda held: "dear"}, "set_cost for 'cards' must be"),
        ({"set_cost": lambda held: np.inf}, "can obey an infinite set_cost"),
        ({"set_cost": 3}, "must map skill sets"),
        ({"holdout": fj.Empirical(np.ones((2, 3)))}, "holdout has the skills"),
        ({"holdout": 0.25}, "holdout must be an Empirical"),
        (
            {"holdout": fj.Empirical(np.ones((2, 4)), skills=["cards", "loans", "fraud", "mail"])},
            "holdout names .* but the skills are",
        ),
        (
            {"demand": fj.Empirical(np.ones((2, 3)), skills=[1, 2, 3]), "keep": [(0, 1)]},
            "no skill 0; the skills are",
        ),
        ({"slowdown": 1}, "slowdown is 1; it must be a share"),
        ({"slowdown": 0.99999}, "under 1e-12 of its speed"),
        ({"rate": 2}, "search does not support rate"),
        ({"link_cost": 2}, "search does not support link_cost"),
        ({"risk": 0.1}, "risk must be a CVaR"),
        ({"tol": 0}, "tol must be"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(fj.InputError, match=message):
        fj.search(**USUAL | change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": "ladder"}, "over must be"),
        ({"values": 3}, "values must be a list"),
        ({"values": []}, "number of values"),
        ({"values": [0]}, "each value of max_skills"),
        ({"values": [3], "max_skills": 2}, "max_skills is 2"),
        ({"max_pool": 2}, "no keyword 'max_pool'"),
    ],
)
def test_bad_frontiers_are_named(options, message):
    with pytest.raises(fj.InputError, match=message):
        fj.frontier(**USUAL, **options)


def test_a_search_cannot_be_traced():
    with pytest.raises(fj.InputError, match="cannot be traced"):
        jax.grad(lambda price: fj.search(DEMAND, price, 15).profit)(50.0)
    with pytest.raises(fj.InputError, match="cannot be traced"):
        jax.vmap(lambda seed: fj.search(**USUAL, seed=seed).profit)(np.arange(2))
