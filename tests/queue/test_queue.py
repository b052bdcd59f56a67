import numpy as np
import pandas as pd
import pytest
from scipy import stats

import flexjax as fj

CENTRE = fj.Structure([[1, 1], [0, 1]], ["a", "b"], ["own", "both"])


def test_figures_follow_their_names():
    links = pd.DataFrame({"both": [3, 2], "own": [np.nan, 1]}, ["b", "a"])
    for times in (links, {"b": {"both": 3}, "a": {"both": 2, "own": 1}}, [[1, 2], [-1, 3]]):
        queue = fj.Queue(CENTRE, {"b": 5, "a": 4}, times, pd.Series({"b": 7, "a": 6}))
        for each in (queue, queue.replace(answer_within=1)):
            assert each.handle_time.tolist() == [[1, 2], [0, 3]]
            assert [*each.arrival_rate, *each.patience] == [4, 5, 6, 7]
    assert fj.Queue(CENTRE, 1, {"b": 3, "a": 2}).handle_time.tolist() == [[2, 2], [0, 3]]


@pytest.mark.parametrize(
    "patience", [[400, None], {"b": None, "a": 400}, np.array([400, None]), [400, np.inf]]
)
def test_some_callers_may_never_hang_up(patience):
    queue = fj.Queue(CENTRE, 1, 1, patience)
    for each in (queue, queue.replace(answer_within=1), queue.replace(patience=queue.patience)):
        assert each.patience.tolist() == [400, np.inf]
    assert "patience=[400.  inf]" in repr(queue)


def test_a_demand_names_the_skills_of_a_structure_that_has_none():
    queue = fj.Queue(fj.overflow(2), {"x": stats.gamma(3), "y": stats.gamma(2)}, {"y": 2, "x": 1})
    assert queue.structure.skills == ("x", "y")
    assert queue.handle_time[:, 2].tolist() == [1, 2]


def test_a_call_tries_the_pools_with_the_fewest_skills_first():
    queue = fj.Queue(fj.Structure([[1, 1, 1, 1], [1, 0, 1, 0]]), 1, 1)
    assert queue._links()[:, 1].tolist() == [1, 3, 0, 2, 0, 2]
    chosen = queue.replace(pool_order={0: [2]}, skill_order={0: [1]}).replace(patience=1)
    assert chosen._links()[:, 1:].tolist() == [[2, 0], [1, 0], [3, 0], [0, 0], [0, 1], [2, 0]]


def test_counts_lose_their_poisson_noise_and_keep_the_rest():
    rng = np.random.default_rng(0)
    rates = rng.gamma(16, 1 / 16, (20_000, 1)) * [40, 10, 0, 0] + [0, 0, 20, 0]
    counts = rng.poisson(rates)
    found = fj.Queue(fj.full(4), fj.Empirical(counts), 1, counted_over=60).arrival_rate.samples * 60
    np.testing.assert_allclose(found.mean(axis=0), counts.mean(axis=0))
    np.testing.assert_allclose(np.cov(found.T), np.cov(rates.T), rtol=0.05, atol=0.7)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"structure": [[1]]}, "must be a Structure"),
        ({"arrival_rate": [1, 2, 3]}, "arrival_rate has shape"),
        ({"arrival_rate": [1, np.nan]}, "for 'b' is NaN"),
        ({"arrival_rate": fj.Normal([1], 1)}, "arrival_rate has 1"),
        ({"arrival_rate": fj.Normal([1, 1], 1, skills=["a", "c"])}, "structure's skills"),
        ({"arrival_rate": fj.Normal([1, 1], 1, skills=["b", "a"])}, "order of handle_time"),
        ({"handle_time": [1, 0]}, "is 0 for skill 'b' in pool 'both'"),
        ({"handle_time": np.ones((3, 2))}, "handle_time has shape"),
        ({"patience": -1}, "patience is negative"),
        ({"patience": [None, np.nan]}, "for 'b' is NaN"),
        ({"patience": [-np.inf, None]}, "for 'a' is infinite"),
        ({"patience": [None] * 3}, "patience has shape"),
        ({"patience": {"a": None}}, "patience names"),
        ({"answer_within": "20s"}, "answer_within must be numbers"),
        ({"pool_order": ["all"]}, "pool_order names 'all'"),
        ({"pool_order": {"c": [0]}}, "pool_order names 'c'"),
        ({"skill_order": "a"}, "needs a list of skills"),
        ({"skill_order": ["a", 0]}, "lists a skill twice"),
        ({"ties": "last"}, "ties must be 'first' or 'random', not 'last'"),
        ({"counted_over": 60}, "is for a history"),
        ({"arrival_rate": fj.Empirical([[1, 2]]), "counted_over": 0}, "above 0"),
    ],
)
def test_bad_input_is_refused(changes, cause):
    with pytest.raises(fj.InputError, match=cause):
        fj.Queue(**{"structure": CENTRE, "arrival_rate": 1, "handle_time": [1, 2]} | changes)
