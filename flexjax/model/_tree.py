"""The base class that makes flexjax's objects pytrees."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, ClassVar, Self

import jax
import numpy as np

from flexjax._errors import InputError


class Tree:
    """A pytree whose `_leaves` hold arrays and whose `_static` attributes are hashable.

    Rebuilding skips `__init__`: JAX also fills trees with tangents and placeholders, which no
    validation would accept.
    """

    _leaves: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._leaves]
        return leaves, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], leaves: Iterable[Any]) -> Self:
        tree = object.__new__(cls)
        vars(tree).update(zip(cls._static, static, strict=True))
        vars(tree).update(zip(cls._leaves, leaves, strict=True))
        return tree

    def _with(self, **changes: Any) -> Self:
        """Return a copy with some attributes changed, unchecked."""
        tree = object.__new__(type(self))
        vars(tree).update(vars(self), **changes)
        return tree


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by jit, vmap or grad, so that its value is unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_single(figure: Any, *rest: Any) -> bool:
    """Whether a result can be shown: its `figure` is not a batch, and nothing in it is traced."""
    return not (is_traced((figure, rest)) or np.ndim(figure))


_constant = jax.jit(lambda: False)  # far quicker to call than to put one on the device


def is_tracing(*arguments: Any) -> bool:
    """Whether a call with these arguments would be traced. Under jit even a constant is."""
    return is_traced((arguments, _constant()))


def namespace(*inputs: Any) -> Any:
    """NumPy for known values, which spares each small operation a program, and else JAX's."""
    return jax.numpy if is_traced(inputs) else np


def refuse_traced(tree: Any, message: str) -> None:
    """For a function that steers its work from the host."""
    if is_traced(tree):
        raise InputError(message)
