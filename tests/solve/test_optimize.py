"""Stage 1 against HiGHS on the same scenarios, and against the newsvendor's closed form."""

import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import flexjax as fj
from tests import oracle

SAMPLES = 256
VOLUMES = 5 * 2.0 ** np.arange(8)


def check(problem, solution, within=1e-4):
    """The answer is near HiGHS's, its reported profit is real, and its gap is a true bound."""
    best, _ = oracle.stage1(problem, SAMPLES)
    earned, _ = oracle.stage1(problem, SAMPLES, capacity=solution.capacity)
    exact = 1e-12 * abs(best)  # HiGHS's own rounding
    assert best - earned <= solution.gap + exact
    assert best - earned <= within * abs(best) + exact
    assert solution.sample_profit == pytest.approx(earned, rel=within / 2, abs=0)
    assert solution.gap <= 1e-3 * abs(best)


def test_a_list_that_mixes_structures_sizes_and_demands_matches_highs():
    rng = np.random.default_rng(0)
    redundant = fj.Structure([[1, 1, 1, 0], [1, 1, 0, 0], [1, 1, 0, 0]])
    problems = [
        fj.Problem(fj.chain(8), fj.Normal(VOLUMES, cv=0.2), 50, 15, 5),
        fj.Problem(fj.nested(3), fj.Normal([1, 10, 100], cv=1), 100, 5, 1),
        fj.Problem(fj.overflow(3), fj.Empirical(rng.gamma(1, 20, (3, 3))), 50, 15, 1),
        fj.Problem(fj.nested(8), fj.Normal(VOLUMES[::-1], cv=2), 50, 5, 1),
        fj.Problem(redundant, fj.Normal([40, 40, 40], 8, corr=-0.5), 50, 15, 0),
        fj.Problem(fj.overflow(8), fj.LogNormal(VOLUMES, cv=3), 50, 15, 1),
        fj.Problem(fj.chain(3), fj.Poisson([0.3, 2, 9]), [70, 50, 35], 9, 2, [9, 0, 40], [7, 5, 3]),
        fj.Problem(fj.overflow(3), fj.Normal([10, 30, 0], 0), 50, 15, 5),
    ]
    for problem, solution in zip(problems, fj.optimize(problems, samples=SAMPLES), strict=True):
        assert solution.converged
        assert solution.status == "converged"
        assert solution.capacity.shape == (len(problem.structure.pools),)
        assert solution.gap <= 1e-4 * solution.sample_profit
        check(problem, solution)


@given(seed=st.integers(0, 2**31), unit=st.integers(-6, 6), money=st.integers(-6, 6))
def test_random_problems_in_any_units_match_highs(seed, unit, money):
    rng = np.random.default_rng(seed)
    rows, unit, money = rng.choice([1, 3, 10, 60]), 10.0**unit, 10.0**money
    demand = rng.gamma(rng.choice([0.5, 9]), 10 ** rng.uniform(0, 2, 3), (rows, 3))
    problem = fj.Problem(
        fj.Structure(rng.random((3, 4)) < 0.6),
        fj.Empirical(unit * np.ceil(demand), rng.random(rows) if rng.random() < 0.3 else None),
        price=money * (rng.uniform(40, 80, 3) if rng.random() < 0.5 else 50),
        cost=money * rng.choice([0, 1, 15]),
        flex_cost=money * rng.choice([0, 0.01, 5]),
        usage_cost=money * rng.uniform(0, 10, 4) * (rng.random() < 0.3),
    )
    solution = fj.optimize(problem)
    assert solution.converged
    check(problem, solution)


def test_thirty_skills_on_three_rows_match_highs():
    demand = np.random.default_rng(0).gamma(1, np.geomspace(5, 500, 30), (3, 30))
    problem = fj.Problem(fj.overflow(30), fj.Empirical(demand), 50, 15, 0.5)
    solution = fj.optimize(problem)
    assert solution.converged
    check(problem, solution)


def test_double_precision_proves_a_much_smaller_gap(x64):
    problem = fj.Problem(fj.chain(3), fj.Normal([10, 30, 90], cv=0.3), 50, 15, 5)
    solution = fj.optimize(problem, samples=SAMPLES, tol=1e-9)
    assert solution.capacity.dtype == np.float64
    assert solution.converged
    check(problem, solution, within=1e-9)


def test_dedicated_pools_are_newsvendors():
    mean, std = np.array([10.0, 30.0, 900.0]), np.array([2.0, 6.0, 90.0])
    solution = fj.optimize(fj.Problem(fj.dedicated(3), fj.Normal(mean, std), 50, 15))
    z = stats.norm.ppf(35 / 50)
    np.testing.assert_allclose(solution.capacity, mean + z * std, rtol=2e-3)
    low, high = solution.profit_interval
    assert low < 35 * mean.sum() - 50 * stats.norm.pdf(z) * std.sum() < high
    assert 0 < solution.profit_se < 1e-3 * solution.profit
    assert solution.profit != solution.sample_profit


def test_a_pool_that_cannot_pay_for_itself_gets_exactly_zero():
    together = fj.Normal([10, 30, 90], cv=0.2, corr=1)
    dear, needless, hopeless, rare = fj.optimize(
        [
            fj.Problem(fj.overflow(3), fj.Normal([10, 30, 90], cv=0.2), 50, 15, 20),
            fj.Problem(fj.overflow(3), together, 50, 15, 1),
            fj.Problem(fj.overflow(3), together, 50, 50),
            fj.Problem(fj.overflow(3), fj.Poisson([0.1, 0.1, 0.1]), 50, 15, 5),
        ],
        samples=SAMPLES,
    )
    for solution in (dear, needless):
        assert solution.capacity[3] == 0
        assert solution.capacity[:3].min() > 10
    for solution in (hopeless, rare):
        assert not solution.capacity.any()
        assert (solution.profit, solution.gap, solution.converged) == (0, 0, True)


@pytest.fixture
def problem():
    return fj.Problem(fj.chain(3), fj.Normal([10, 30, 90], cv=0.3), 50, 15, 5)


@pytest.mark.parametrize("steps", [1, 5])
def test_a_run_cut_short_says_so_and_its_gap_still_holds(problem, steps):
    solution = fj.optimize(problem, samples=SAMPLES, max_steps=steps)
    assert (solution.status, solution.converged, solution.steps) == ("step_limit", False, steps)
    assert solution.sample_profit + solution.gap >= oracle.stage1(problem, SAMPLES)[0]


def test_a_tolerance_below_rounding_says_so(problem):
    solution = fj.optimize(problem, samples=SAMPLES, tol=1e-9)
    assert solution.status == fj.Status.ROUNDING_LIMIT
    assert solution.steps < 200
    check(problem, solution, within=1e-5)


def test_the_users_optimizer_takes_the_gradient_steps(problem):
    idle = optax.sgd(0.0)
    solution = fj.optimize(problem, samples=SAMPLES, optimizer=idle, start=20, trace=True)
    np.testing.assert_array_equal(solution.trace.capacity[:10], 20)
    assert len(solution.trace.profit) == solution.steps
    assert solution.trace.profit.max() == solution.sample_profit
    assert solution.trace.bound.min() >= oracle.stage1(problem, SAMPLES)[0]
    check(problem, solution)


def test_new_prices_costs_and_demand_never_recompile(problem, compilations):
    fj.evaluate(problem, fj.optimize(problem, samples=SAMPLES).capacity, samples=SAMPLES)
    compilations.clear()
    other = fj.Problem(fj.nested(3), fj.Normal([4, 5, 6], 1), [9, 8, 7], [1, 2, 3], 1, 2, [0, 1, 2])
    solutions = fj.optimize([other, problem] * 3, seed=5, samples=SAMPLES, tol=1e-3)
    fj.evaluate(problem.replace(price=[9, 8, 7]), solutions[0].capacity, samples=SAMPLES)
    assert not compilations
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations, "the count must be able to rise"


def test_jit_and_vmap_solve_each_problem_and_flag_bad_ones(problem):
    def solve(flex_cost, mean):
        demand = fj.Normal(mean, cv=0.3)
        return fj.optimize(problem.replace(flex_cost=flex_cost, demand=demand), samples=SAMPLES)

    flex_costs, means = np.array([1.0, -1, 9, 5]), np.array([[10, 30, 90]] * 3 + [[1, np.nan, 3]])
    batch = jax.jit(jax.vmap(solve))(flex_costs, means)
    assert list(batch.status) == ["converged", "invalid_input", "converged", "invalid_input"]
    assert np.isnan(batch.profit[1::2]).all()
    for k in (0, 2):
        one = jax.tree.map(lambda leaf, k=k: np.asarray(leaf[k]), batch)
        check(problem.replace(flex_cost=flex_costs[k]), one)


def test_one_bad_problem_leaves_a_list_whole(problem):
    huge = problem.replace(price=1e300)
    bad, good = fj.optimize([huge, problem], samples=SAMPLES)
    assert (bad.status, good.status) == ("invalid_input", "converged")
    with pytest.raises(fj.InputError, match="too large for float32"):
        fj.optimize(huge, samples=SAMPLES)
    assert fj.optimize([]) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "method must be"),
        ({"tol": 0}, "tol must be"),
        ({"samples": 0}, "samples must be"),
        ({"samples": 10**9}, "the limit"),
        ({"seed": 0.5}, "seed must be"),
        ({"start": [1, 2]}, "start has shape"),
        ({"start": -1}, "start is negative"),
        ({"optimizer": "adam"}, "from optax"),
        ({"optimizer": optax.sgd(1), "method": "paper"}, "takes no optimizer"),
    ],
)
def test_bad_options_are_named(problem, options, message):
    with pytest.raises(fj.InputError, match=message):
        fj.optimize(problem, **options)
