"""`flexjax demo`: `flexjax plan` on a packaged example."""

from importlib import resources

from flexjax.cli._flags import AsJson
from flexjax.cli._plan import Out, plan

_EXAMPLE = "synthetic_calls.csv"
_MONEY = {"price": "50", "cost": "15", "flex_cost": "2"}


def demo(out: Out = None, as_json: AsJson = False) -> None:
    """Plan a synthetic call centre, and show how to plan your own."""
    if not as_json:
        print("A synthetic example: a made-up year of daily calls to a bank's four queues.\n")
    with resources.as_file(resources.files("flexjax.cli") / _EXAMPLE) as file:
        plan([str(file)], **_MONEY, out=out, as_json=as_json)
    if not as_json:
        flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in _MONEY.items())
        print(
            "To plan from your own file, with a column for each skill and a row for each interval:"
            f"\n\n  flexjax plan calls.csv {flags} --out report.html\n\n"
            "`flexjax plan --help` covers call logs, handle times, whole heads and service targets."
        )
