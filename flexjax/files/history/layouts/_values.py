"""Telling demand from other things by figures alone, which works in any language."""

from collections.abc import Sequence

import numpy as np

_FEWEST_ROWS = 8  # in fewer, steady figures and whole ones are too often chance
_STEADY = 0.5  # of the variance of Poisson counts: above it, a small lack is no sign of anything
_CHANCE = 1e-3  # that a file of true Poisson counts is doubted; real counts vary more
_FEWEST_VALUES = 4  # different ones, in a column that shows the file to hold counts


def unlike_counts(columns: Sequence[np.ndarray]) -> dict[int, str]:
    """The places of the `columns` that are unlike counts of arrivals, each with the reason.

    A forecast is smooth and may hold fractions in every column. So none is doubted unless some
    other column shows, by its noise, that the file holds what was counted.
    """
    columns = [column[np.isfinite(column) & (column >= 0)] for column in columns]
    found = {}
    for place, column in enumerate(columns):
        if len(column) < _FEWEST_ROWS:
            continue
        if min(_chance_of_spread(column), _chance_of_repeats(column)) * len(columns) < _CHANCE:
            found[place] = "steadier than counts of calls"
        elif (column % 1 > 0).mean() > 0.5:
            found[place] = "mostly fractions, beside whole counts"
    others = (column for place, column in enumerate(columns) if place not in found)
    return found if found and any(map(_is_counted, others)) else {}


def _pairs(column: np.ndarray) -> np.ndarray:
    """Neighbouring rows, whose rates differ little even if demand drifts over the years."""
    pairs = column[: len(column) // 2 * 2].reshape(-1, 2)
    return pairs[pairs.any(axis=1)]


def _dispersion(runs: np.ndarray) -> tuple[float, int]:
    """Fisher's index of dispersion within each row of `runs`, summed, and its degrees of freedom.

    It is chi-squared for Poisson counts. The half corrects for counts being whole.
    """
    runs = runs[runs.any(axis=1)]
    squares = runs.var(axis=1) * runs.shape[1] + 0.5
    return float((squares / runs.mean(axis=1)).sum()), runs.size - len(runs)


def _chance_of_spread(column: np.ndarray) -> float:
    """The chance that Poisson counts vary so little; 1 if they vary about enough."""
    index, freedom = _dispersion(column[None])
    if index >= _STEADY * freedom:
        return 1.0
    from scipy.special import chdtr  # slow to import

    return float(chdtr(freedom, index))


def _chance_of_repeats(column: np.ndarray) -> float:
    """At least the chance that Poisson counts equal the last so often; 1 unless most do."""
    pairs = _pairs(column)
    equal = int((pairs[:, 0] == pairs[:, 1]).sum())
    if 2 * equal <= len(pairs):
        return 1.0
    from scipy.special import pdtrc

    # Given their sum n, two such counts are equal with a chance below sqrt(2 / (pi n)).
    return float(pdtrc(equal - 1, np.sqrt(2 / np.pi / np.maximum(pairs.sum(axis=1), 1)).sum()))


def _is_counted(column: np.ndarray) -> bool:
    if len(np.unique(column[:1000])) < _FEWEST_VALUES or (column % 1).any():
        return False
    index, freedom = _dispersion(_pairs(column))
    return index >= _STEADY * freedom
