"""Correlating normal scores, for any valid correlation matrix, singular ones included."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from flexjax._errors import InputError
from flexjax.model._checks import Names, Values, as_values, check_values, has_names
from flexjax.model._tree import is_traced

# Lets through a matrix that is valid but for rounding to single precision.
_SLACK = 1e-5


def check_correlation(corr: Any, size: int, skills: Names | None) -> Values:
    """Check an [I, I] correlation matrix, or one correlation shared by every pair."""
    if skills and hasattr(corr, "columns") and has_names(corr.columns):
        if not set(skills) == set(corr.columns) == set(corr.index):
            raise InputError(f"corr names {list(corr.columns)}, but the skills are {list(skills)}")
        corr = corr.loc[list(skills), list(skills)]
    values = as_values("corr", corr)
    if values.shape not in ((), (size, size)):
        raise InputError(f"corr has shape {values.shape}; give one number or [{size}, {size}]")
    if is_traced(values):
        return values
    check_values("corr", values, signed=True)
    if np.abs(values).max() > 1 + _SLACK:
        worst = values.flat[np.abs(values).argmax()]
        raise InputError(f"corr holds {worst:g}; a correlation lies between -1 and 1")
    matrix = values if values.ndim else np.where(np.eye(size), 1, values)
    for fault, rule in (
        (np.diag(np.abs(np.diag(matrix) - 1)), "a correlation matrix has 1 on its diagonal"),
        (np.abs(matrix - matrix.T), "a correlation matrix must be symmetric"),
    ):
        if fault.max() > _SLACK:
            i, j = np.unravel_index(fault.argmax(), fault.shape)
            raise InputError(f"corr[{i}, {j}] is {matrix[i, j]:g}, but {rule}")
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -_SLACK:
        raise InputError(
            "corr is impossible: no demands can have these correlations at once (the matrix is "
            f"not positive semidefinite; its lowest eigenvalue is {lowest:.3g})"
        )
    return values


def correlate(corr: Values | None, scores: jax.Array) -> jax.Array:
    """Give [I, N] independent scores the correlation `corr`. An impossible one gives NaN."""
    if corr is None:
        return scores
    diagonal = jnp.eye(len(scores), dtype=bool)
    matrix = corr if jnp.ndim(corr) else jnp.where(diagonal, 1, corr)
    root = _square_root(jnp.where(diagonal, 1, (matrix + matrix.T) / 2))
    # The root of an impossible matrix does not square back to it.
    squared = jnp.matmul(root, root, precision="highest")
    slack = 4 * _SLACK + 16 * len(scores) * jnp.finfo(root.dtype).eps
    possible = jnp.all(jnp.abs(squared - matrix) <= slack)
    return jnp.where(possible, jnp.matmul(root, scores, precision="highest"), jnp.nan)


def _spectrum(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    # Rounding noise would survive the square root and spoil a correlation of exactly 1.
    noise = 4 * jnp.finfo(values.dtype).eps * values[-1]
    return jnp.sqrt(jnp.where(values > noise, values, 0)), vectors


def _sandwich(outer: jax.Array, inner: jax.Array) -> jax.Array:
    return jnp.einsum("ik,kl,jl->ij", outer, inner, outer, precision="highest")


@jax.custom_jvp
def _square_root(matrix: jax.Array) -> jax.Array:
    """The symmetric square root. Unlike a Cholesky factor it exists at correlations of ±1."""
    roots, vectors = _spectrum(matrix)
    return _sandwich(vectors, jnp.diag(roots))


@_square_root.defjvp
def _square_root_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    # Solves R dR + dR R = dM. Differentiating eigh itself fails on repeated eigenvalues.
    roots, vectors = _spectrum(primals[0])
    sums = roots[:, None] + roots
    rotated = _sandwich(vectors.T, tangents[0]) / jnp.where(sums > 0, sums, jnp.inf)
    return _sandwich(vectors, jnp.diag(roots)), _sandwich(vectors, rotated)
