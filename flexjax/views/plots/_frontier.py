"""What a limit on skills or pools costs, as a picture."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from flexjax._errors import InputError
from flexjax.views.plots import _style as style
from flexjax.views.plots._tables import check_table, numbers_in

_AXES = {"max_skills": "most skills for one person", "max_pools": "most pools"}


def plot_frontier(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw profit, or under a risk the objective, against a limit on skills or pools.

    Where a design is not proved best it is drawn hollow, under a mark for the bound.

    Args:
        table: The result of `frontier`.
        ax: The axis to draw on. By default a new one.

    Returns:
        The axis.
    """
    check_table(table, ["profit", "sample_profit", "gap", "status"], "frontier")
    if table.index.name not in _AXES:
        raise InputError("the table must be indexed by max_skills or max_pools, as frontier's is")
    shown, searched = ("objective",) * 2 if "objective" in table else ("profit", "sample_profit")
    limits, profit = table.index.to_numpy(), numbers_in(table, shown)
    loose = (table["status"] != "converged").to_numpy()
    ax = style.axis_for(ax, 6.4, 3.6)
    lines = {shown: ax.plot(limits, profit, "o-", color=style.BLUE, gid="profit")[0]}
    if loose.any():
        ax.plot(limits[loose], profit[loose], "o", color=style.BLUE, mfc="white", gid="hollow")
        bound = numbers_in(table, searched) + numbers_in(table, "gap")
        marks = ax.plot(limits[loose], bound[loose], "_", color=style.GREY, ms=12, gid="bound")
        lines["bound, where not proved best"] = marks[0]
    if "holdout_profit" in table:
        held = numbers_in(table, "holdout_profit")
        lines["held-out profit"] = ax.plot(limits, held, "s--", color=style.ORANGE, ms=4)[0]
    if len(lines) > 1:
        style.legend(ax, list(lines.values()), lines, loc="lower right")
    _label_losses(ax, limits, profit)
    style.dress(ax, x=_AXES[table.index.name], y=shown, grid="y")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(style.Amounts())
    ax.margins(0.1)
    return ax


def _label_losses(ax: Axes, limits: np.ndarray, profit: np.ndarray) -> None:
    """Beside each point, what it gives up against the last, while that is enough to show."""
    if profit[-1] <= 0:
        return
    look = {"textcoords": "offset points", "fontsize": style.FONT_SIZE - 1, "color": style.INK}
    for limit, own in zip(limits[:10], profit, strict=False):
        if (loss := 1 - own / profit[-1]) >= 5e-4:
            ax.annotate(f"−{loss:.1%}", (limit, own), (4, -11), gid="loss", **look)  # type: ignore[arg-type]
