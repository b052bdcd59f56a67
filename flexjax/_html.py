"""How results show in a notebook."""

from __future__ import annotations

from html import escape
from typing import Any


def html_table(heading: str, frame: Any) -> str:
    """A line of text above a DataFrame. Names stay text: neither markup nor mathematics."""
    table = frame.to_html(escape=True, border=0, float_format=lambda x: f"{x:,.6g}")
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(heading)}</p>{table}</div>'
