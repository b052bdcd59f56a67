"""Turning what users pass into checked arrays and names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from flexjax._errors import InputError
from flexjax.model._tree import is_traced

# A NumPy array where the value is known, and a JAX tracer where it is not.
Values = Any
Names = tuple[str, ...]


def float_dtype() -> np.dtype:
    """The working precision, which follows `jax_enable_x64`."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def as_values(name: str, value: Any) -> Values:
    """Convert to a private float64 array, or to a floating JAX array if traced."""
    try:
        if not isinstance(value, np.ndarray) and _holds_tracer(value):
            return jnp.asarray(value, float_dtype())
        if value is None or isinstance(value, str | bytes):
            raise TypeError(f"got {value!r}")
        array = np.asarray(value)
        if array.dtype.kind in "cmM":
            raise TypeError(f"got {array.dtype}")
        if np.ma.is_masked(value):
            raise TypeError("some are masked")
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be numbers, in rows of equal length ({error})") from None


def _holds_tracer(value: Any) -> bool:
    return not isinstance(value, int | float) and is_traced(value)


def is_quantity(values: Values) -> Values:
    """Elementwise: finite and at least 0."""
    return (values >= 0) & (values < np.inf)


def check_values(
    name: str, values: Values, *, signed: bool = False, columns: Sequence[str] | None = None
) -> None:
    """Refuse NaN, infinite and negative values, naming the first. Traced values pass."""
    if isinstance(values, jax.core.Tracer):
        return
    values = np.asarray(values)
    good = np.isfinite(values) if signed else is_quantity(values)
    if good.all():
        return
    index = tuple(int(k) for k in np.argwhere(~good)[0]) if values.ndim else ()
    value = values[index]
    fault = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"negative ({value:g})"
    place = str(list(index)) if index else ""
    label = f" for {columns[index[-1]]!r}" if columns and index else ""
    rule = "finite" if signed else "finite and at least 0"
    raise InputError(f"{name}{place}{label} is {fault}; it must be {rule}")


def is_labelled(value: Any) -> bool:
    """Whether this is a mapping, or a pandas Series with names for an index."""
    if isinstance(value, Mapping):
        return True
    return getattr(value, "ndim", 0) == 1 and hasattr(value, "keys") and has_names(value.keys())


def has_names(labels: Iterable[Any]) -> bool:
    """Whether pandas labels are names rather than positions."""
    return not all(isinstance(label, int | np.integer) for label in labels)


def in_order(name: str, value: Any, names: Names, kind: str) -> Any:
    """Put labelled values in the order of `names`. Others pass unchanged."""
    if not is_labelled(value):
        return value
    given = {str(key): item for key, item in value.items()}
    if set(given) != set(names) or len(value) != len(names):
        raise InputError(f"{name} names {list(given)}, but the {kind}s are {list(names)}")
    return [given[key] for key in names]


def one_or_each(name: str, value: Any, names: Names, kind: str, *, signed: bool = False) -> Values:
    """Check a scalar, or one value for each skill or pool, given in order or by name."""
    values = as_values(name, in_order(name, value, names, kind))
    if values.shape not in ((), (len(names),)):
        raise InputError(
            f"{name} has shape {values.shape}; give one number, or one for each of the "
            f"{len(names)} {kind}s"
        )
    check_values(name, values, signed=signed, columns=names)
    return values


def check_names(kind: str, names: Iterable[Any], count: int) -> Names:
    """Check that there is one distinct name for each skill or pool."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"{kind}s must be a list of names, not {names!r}")
    checked = tuple(str(name) for name in names)
    if len(checked) != count:
        raise InputError(f"got {len(checked)} {kind} names for {count} {kind}s")
    repeated = [name for name, times in Counter(checked).items() if times > 1]
    if repeated:
        raise InputError(f"the {kind} name {repeated[0]!r} is used twice")
    return checked


def check_count(name: str, value: Any, least: int, most: int) -> int:
    """Check a whole number that must be known before tracing."""
    if is_traced(value):
        raise InputError(f"{name} must be a Python integer; it cannot be traced")
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not (whole and value >= least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if value > most:
        raise InputError(f"{name} is {value:,}; the limit is {most:,}")
    return int(value)
