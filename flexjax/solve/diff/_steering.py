"""Code that is steered from the host when its values are known, and is traced when they are not.

On the host, a derivative needs only a few small programs, each compiled once and called many times.
One program for the whole would hold a copy of stage 2 for every place that uses it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from flexjax.model._tree import namespace


def fetch(tree: Any) -> Any:
    """A program's results, as NumPy arrays unless they are traced."""
    return jax.tree.map(np.asarray, tree) if namespace(tree) is np else tree


def scan(xp: Any, step: Callable[[Any, Any], Any], carry: Any, rows: Any) -> Any:
    """`jax.lax.scan` over one array, as a Python loop if `xp` is NumPy."""
    if xp is jnp:
        return jax.lax.scan(step, carry, rows)
    results = []
    for row in rows:
        carry, result = step(carry, row)
        results.append(result)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *results)


def each(xp: Any, function: Callable[[Any], Any], rows: Any) -> Any:
    """The results for each row, stacked."""
    return scan(xp, lambda _, row: (None, function(row)), None, rows)[1]
