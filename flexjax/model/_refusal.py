"""Refusing a derivative that would be wrong. Each function is the identity until differentiated."""

from __future__ import annotations

from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from flexjax._errors import InputError
from flexjax.model._tree import is_traced

T = TypeVar("T")

_SECOND_ORDER = (
    "second derivatives are not offered: profit on a sample is piecewise linear, so they would "
    "miss its curvature; take differences of first derivatives instead"
)


def moves(tangents: Any) -> bool:
    """Whether any part of a derivative rule's tangents is being differentiated."""
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def refuse_derivative(tree: T, reason: str) -> T:
    """Return `tree`. Differentiating through it raises an `InputError`, under jit as well."""
    return jax.tree.map(lambda leaf: _refuse(reason, leaf) if is_traced(leaf) else leaf, tree)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse(reason: str, value: Any) -> Any:
    return value


@partial(_refuse.defjvp, symbolic_zeros=True)
def _refuse_jvp(reason: str, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    if moves(tangents):
        raise InputError(reason)
    return _refuse(reason, *primals), tangents[0]


def refuse_second_derivative(primals: T) -> T:
    """For the primals of a derivative rule, which move only in a second derivative."""
    return refuse_derivative(primals, _SECOND_ORDER)


@jax.custom_jvp
def refuse_invalid(value: jax.Array) -> jax.Array:
    """Raise on differentiating a result that is seen to be NaN, since `grad` returns no status."""
    return value


@refuse_invalid.defjvp
def _invalid_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Any, Any]:
    if not is_traced(primals) and np.isnan(primals[0]).any():
        raise InputError(
            "an input is NaN, infinite, negative, impossible or too large, so there is no "
            "derivative; run the same call without differentiating to have the cause named"
        )
    return primals[0], tangents[0]


def require(allowed: jax.Array, reason: str) -> Any:
    """Return 1 if `allowed`, and raise if not.

    Where the flag is traced, the error comes when the program runs and uses the result.
    """

    def check(flags: Any) -> np.ndarray:
        if not np.all(flags):
            raise InputError(reason)
        return np.ones(np.shape(flags), np.int8)

    if not is_traced(allowed):
        return check(allowed)
    one = jax.ShapeDtypeStruct((), np.int8)
    return jax.pure_callback(check, one, allowed, vmap_method="broadcast_all")
