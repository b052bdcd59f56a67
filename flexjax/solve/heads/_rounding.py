"""Whole heads for a batch: roundings that the fractional bound proves, and a search for others."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from flexjax.backend._device import precision
from flexjax.backend._progress import Meter, progress
from flexjax.backend._threads import in_threads
from flexjax.model._checks import Values, float_dtype
from flexjax.model._status import Status
from flexjax.solve._batch import Solved, judge, rescored
from flexjax.solve._task import Settings, instance_of, network_of, scenarios_of
from flexjax.solve.heads._branch_and_cut import branch_and_cut, nearest_whole
from flexjax.solve.heads._incumbent import Incumbent


def in_whole_heads(relaxed: Sequence[Solved], settings: Settings) -> list[Solved]:
    """The same problems in whole heads, from their answers in fractions."""
    proved, unproved = [], []
    rounded = rescored(relaxed, list(map(_rounded, relaxed)), settings)
    for before, after in zip(relaxed, rounded, strict=True):
        outcome = after.result.outcome
        done = (outcome.gap <= settings.tol * abs(outcome.maximised)) | np.isnan(outcome.gap)
        proved += [after.some(done)] * bool(done.any())
        unproved += [before.some(~done)] * (not done.all())
    jobs = [(each, row) for each in unproved for row in range(len(each.block.rows))]
    with progress("Searching for whole heads", len(jobs), "problems") as meter:
        found = iter(in_threads(partial(_search, settings, meter), jobs))
    searches = [
        _Found(*map(np.array, zip(*islice(found, len(each.block.rows)), strict=True)))
        for each in unproved
    ]
    searched = rescored(unproved, [search.heads for search in searches], settings)
    for each, search in zip(searched, searches, strict=True):
        outcome = each.result.outcome
        outcome.maximised[:] = search.objective  # which is in double precision
        outcome.steps[:] += search.steps
        short = np.where(search.ended, Status.ROUNDING_LIMIT.code, Status.STEP_LIMIT.code)
        judge(outcome, search.bound, short, settings.tol)
    return proved + searched


def _rounded(relaxed: Solved) -> np.ndarray:
    """A target is seldom met by fewer people than the fractions come to."""
    heads = relaxed.result.outcome.capacity.astype(float)
    total = np.ceil(heads.sum(axis=1, keepdims=True))
    return nearest_whole(heads, None if relaxed.block.like.fill_rate is None else total)


class _Found(NamedTuple):
    heads: Values
    objective: Values
    bound: Values
    ended: Values  # by itself, and not for want of steps
    steps: Values


def _search(settings: Settings, meter: Meter, job: tuple[Solved, int]) -> _Found:
    (block, _, result), row = job
    problem, outcome, single = block.problem(row), result.outcome, float_dtype() == np.float32
    bound = float(outcome.maximised[row]) + float(outcome.gap[row])
    with precision(settings.device.has_double):
        network = network_of(problem, settings.device, unroll=block.unroll, shared=True, known=True)
        scenarios = scenarios_of(problem.demand, settings.samples, settings.seed, single=single)
        search = Incumbent(instance_of(problem, network, scenarios), bound, settings.tol)
        start = outcome.capacity[row].astype(float)
        ended = branch_and_cut(search, start, settings.search_steps, meter)
    meter.advance()
    return _Found(search.capacity, search.objective, search.bound, ended, search.steps)
