"""Refusals that flags can settle. They carry those flags, so that the flags can be tried."""

from collections.abc import Mapping
from typing import NamedTuple

from flexjax._errors import InputError

Flags = Mapping[str, object]  # keywords of `read_history`


def added(flags: Flags, more: Flags) -> Flags:
    """`flags`, followed by those of `more` that they lack."""
    return {**flags, **{name: value for name, value in more.items() if name not in flags}}


class Way(NamedTuple):
    """The `flags` that read a file `when` something is so, such as 'a row is a call'."""

    when: str
    flags: Flags


class Doubt(InputError):
    """A question that only the planner can answer. The message names the flags of its `ways`."""

    def __init__(self, message: str, *ways: Way) -> None:
        super().__init__(message)
        self.ways = ways


class Misfit(Doubt):
    """Columns that do not fit the layout, with guesses at what would, the likeliest first.

    The message leaves the guesses out. The reader adds those that it finds to work, and then
    the `afterword`.
    """

    def __init__(self, message: str, *ways: Way, afterword: str = "") -> None:
        super().__init__(message, *ways)
        self.afterword = afterword
