"""How a flag is declared, and the flag that several commands share."""

from typing import Annotated, Any

import typer


def option(name: str, placeholder: str, text: str, panel: str | None = None, **more: Any) -> Any:
    """A flag whose `text` says its own default. `panel` is its section of the help."""
    return typer.Option(
        name, metavar=placeholder, help=text, rich_help_panel=panel, show_default=False, **more
    )


AsJson = Annotated[bool, option("--json", "", "Print JSON alone.", "Output")]
