"""How a flag is declared, and the flags that several commands share, with their readers.

Declare every flag as `Annotated[type, option(...)]`. Nothing here imports JAX or NumPy until a
command runs, so that `--help` answers at once.
"""

import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flexjax._errors import InputError

if TYPE_CHECKING:
    from flexjax.files.history._history import History
    from flexjax.study.plan._money import Money


def option(name: str, placeholder: str, text: str, panel: str | None = None, **more: Any) -> Any:
    """A flag whose `text` says its own default. `panel` is its section of the help.

    A switch or a choice takes "" as its `placeholder`. `more` goes to `typer.Option`.
    """
    look = {"metavar": placeholder or None, "rich_help_panel": panel, "show_default": False}
    return typer.Option(name, help=text, **look | more)


Text = str | None
Texts = list[str] | None

AsJson = Annotated[bool, option("--json", "", "Print JSON alone.", "Output")]
Holdout = Annotated[
    Text,
    option(
        "--holdout",
        "SHARE|DATE",
        "The later part of the history to check the gain on: 25% unless told, or none.",
        "Checks",
    ),
]
_FILL_RATE = "The least share of demand to serve: 95%, or by skill."
_PRICE = "Revenue for a call served: 50, or cards=50,loans=40. With a target or penalty, optional."
_TAIL = "Plan for the mean profit of this share of worst outcomes (the CVaR), such as 10%."
_WEIGHT = "How much those worst outcomes count, beside mean profit: 100% unless told."
_COST = "Cost of the capacity for one call in an interval; with handle times, of an agent-hour."
_FLEX_COST = "What each skill after the first adds to --cost."
_USAGE_COST = "Cost of a call served; with handle times, of an hour on calls."
_PENALTY = "Cost of an abandoned call: one number, or by skill."
_SLOWDOWN = "The share of its speed that a pool loses with each further skill, such as 5%."
Price = Annotated[Text, option("--price", "P", _PRICE, "Money")]
Integer = Annotated[bool, option("--integer", "", "Whole heads in each pool.", "Plans")]
FillRate = Annotated[Text, option("--fill-rate", "SHARE", _FILL_RATE, "Plans")]
RiskTail = Annotated[Text, option("--risk-tail", "SHARE", _TAIL, "Risk")]
RiskWeight = Annotated[Text, option("--risk-weight", "SHARE", _WEIGHT, "Risk")]
Cost = Annotated[str, option("--cost", "S", _COST, "Money")]
FlexCost = Annotated[str, option("--flex-cost", "F", _FLEX_COST, "Money")]
UsageCost = Annotated[str, option("--usage-cost", "V", _USAGE_COST, "Money")]
Penalty = Annotated[str, option("--penalty", "Q", _PENALTY, "Money")]
Slowdown = Annotated[str, option("--slowdown", "SHARE", _SLOWDOWN, "Workload")]


def read_money(
    history: "History",
    price: str,
    cost: str,
    flex_cost: str = "0",
    usage_cost: str = "0",
    penalty: str = "0",
    slowdown: str = "0",
) -> "Money":
    """Parse the flags. The result's `terms()` are the keywords of a `Problem` on `history`."""
    from flexjax.files._figures import parse_amount, parse_figures, parse_rate
    from flexjax.study.plan._money import Money

    skills = history.skills or ()
    return Money(
        history._units,
        price=parse_figures(price, "--price", skills),
        cost=parse_amount(cost, "--cost"),
        flex_cost=parse_amount(flex_cost, "--flex-cost"),
        usage_cost=parse_amount(usage_cost, "--usage-cost"),
        penalty=parse_figures(penalty, "--penalty", skills, default=0.0),
        slowdown=parse_rate(slowdown, "--slowdown", below_one=True),
    )


def check_out(text: str, suffixes: Sequence[str], inputs: Iterable[str]) -> Path:
    """The path for `--out`, if it has one of `suffixes`, can be written and is not an input."""
    path = Path(os.path.expanduser(text))
    if path.suffix.lower() not in suffixes:
        raise InputError(f"--out {text!r} must end in one of {', '.join(suffixes)}")
    if path.exists():
        if not path.is_file():
            raise InputError(f"--out {text!r} is not a regular file")
        for source in map(os.path.expanduser, inputs):
            if os.path.exists(source) and path.samefile(source):
                raise InputError(f"--out {text!r} would overwrite the input; choose another name")
        if not os.access(path, os.W_OK):
            raise InputError(f"--out {text!r} is read-only")
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(f"--out: cannot write in {path.parent}: {error.strerror}") from None
    return path
