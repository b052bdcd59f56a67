"""What a planner's flags ask of the queue: patience, targets for waiting, and shifts."""

import math
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from flexjax._errors import InputError
from flexjax.files._figures import parse_figures, parse_rate
from flexjax.files._shifts import read_shifts
from flexjax.files._text import key, quoted
from flexjax.files.history._history import History
from flexjax.files.history._log import Log
from flexjax.files.history.parsing._numbers import DAY, parse_duration
from flexjax.study.plan._records import Day, Queueing

_FLAGS = ("service_level", "max_abandonment", "shifts", "patience", "answer_within")
_WITHIN = 20.0  # seconds
_MOST_PERIODS = 288


def flag(name: str) -> str:
    """The flag of a command's parameter."""
    return "--" + name.replace("_", "-")


def read_queueing(
    history: History, by: str | None, flags: Mapping[str, Any], log: Log
) -> Queueing | None:
    """The queue that `flags` describe, or None if they ask for no simulation.

    What a table of shifts leaves out or assumes goes to `log`.
    """
    skills, traffic = history.skills or (), history._traffic
    given = [flag(name) for name in _FLAGS if flags[name] is not None]
    if not given and (traffic.patience is None or traffic.handle_time is None):
        return None
    if traffic.handle_time is None:
        raise InputError(f"{given[0]} needs handle times: give --handle-time or --handle-column")
    estimated = key(flags["patience"] or "") in ("", "estimate")
    if not estimated:
        patience: Any = parse_figures(flags["patience"], "--patience", skills, parse=parse_duration)
    elif (patience := traffic.patience) is None and flags["patience"]:
        raise InputError(
            "--patience estimate needs a call log's waits and outcomes, such as --wait-column "
            "wait --wait-unit s --abandoned outcome=HANG"
        )
    within: Any = _WITHIN
    if flags["answer_within"] is not None:
        within = _wait(flags["answer_within"], "--answer-within")
    level, most = flags["service_level"], flags["max_abandonment"]
    if level is not None:
        usual = within

        def wait(text: str, flag: str) -> float:
            return _wait(text.partition("/")[2], flag) if "/" in text else usual

        within = parse_figures(level, "--service-level", skills, parse=wait, default=usual)
        level = parse_figures(level, "--service-level", skills, parse=_level, default=0.0)
    if most is not None:
        if patience is None:
            raise InputError("--max-abandonment needs --patience, or else nobody hangs up")
        most = parse_figures(most, "--max-abandonment", skills, parse=parse_rate, default=1.0)
        if not np.all(most):
            raise InputError("--max-abandonment must be above 0, which no staffing can promise")
    if flags["fill_rate"] is not None and (level is not None or most is not None):
        raise InputError(f"give {given[0]} or --fill-rate: they are targets in different models")
    if flags["shifts"] is not None and by != "hour":
        raise InputError("--shifts covers a plan by hour; for one day of the week, add --weekdays")
    period = history._units.seconds
    day = _day(history, period) if by == "hour" else None
    shifts = []
    if day and flags["shifts"] is not None:
        read = partial(read_shifts, flags["shifts"], day.starts, period, log)
        try:
            shifts = read()
        except InputError:  # it need not have been saved in the way that the history was
            shifts = read(history._record.options.encoding)
    whole = bool(np.allclose(traffic.calls, traffic.calls.round(), rtol=1e-5))
    return Queueing(
        patience=patience,
        estimated=estimated and patience is not None,
        answer_within=within,
        service_level=level,
        max_abandonment=most,
        counted=whole and not history._record.dateless,  # a day with no date is a forecast
        day=day,
        shifts=shifts,
    )


def _level(text: str, flag: str) -> float:
    """The share in '80/20s', '80%/20s' or '0.8/20s'."""
    found = re.fullmatch(r"(\d*\.?\d+) ?(%?)", text.partition("/")[0].strip())
    share = float(found[1]) / (100 if found[2] or float(found[1]) > 1 else 1) if found else math.nan
    if not share < 1:
        raise InputError(
            f"{flag} {quoted(text)} must be a share of calls below 100% and a wait, such as 80/20s"
        )
    return share


def _wait(text: str, flag: str) -> float:
    """Service levels are quoted in seconds, so here they may go without saying."""
    if re.fullmatch(r"\d*\.?\d+ ?s?", text := text.strip()):
        return float(text.removesuffix("s"))
    return parse_duration(text, flag)


def _day(history: History, period: float) -> Day:
    """The periods of the history's day, which opens after the longest time with none."""
    starts, rows = np.unique(history._start("--by hour", True) % DAY, return_index=True)
    gaps = np.diff(starts, prepend=starts[-1] - DAY)
    if gaps.min() < period or len(starts) > _MOST_PERIODS:
        raise InputError(
            f"a day is simulated as up to {_MOST_PERIODS} intervals at the same times each day; "
            "give an --interval such as 30min or 1h"
        )
    first = int(gaps.argmax())
    starts = np.append(starts[first:], starts[:first] + DAY)
    forecast = None if history.time is not None else history.samples[np.roll(rows, -first)]
    return Day(starts, [f"{hour:02}:00" for hour in starts % DAY // 3600], forecast)
