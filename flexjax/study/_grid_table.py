"""The columns of a grid's results, in Arrow for storing and in pandas for use."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from flexjax.study._grid_costs import FIGURES

MEASURES = ("profit", "throughput")
_NUMBER, _NUMBERS, _NAMES = pa.float64(), pa.list_(pa.float64()), pa.list_(pa.string())
_ARRAYS = ("capacity", *(f"{measure}_replicates" for measure in MEASURES))


def schema(listed: Collection[str] = ()) -> pa.Schema:
    """The stored columns. The `listed` figures are lists, in which one value stands for all."""
    return pa.schema(
        {
            "structure": pa.string(),
            "demand": pa.string(),
            **{name: _NUMBERS if name in listed else _NUMBER for name in FIGURES},
            "capacity": _NUMBERS,
            **{m + part: _NUMBER for m in MEASURES for part in ("", "_se", "_low", "_high")},
            "gap": _NUMBER,
            "status": pa.string(),
            "message": pa.string(),
            "target_cost": _NUMBER,
            "priority": pa.string(),
            "sample_profit": _NUMBER,
            "steps": pa.int64(),
            "skills": _NAMES,
            "pools": _NAMES,
            "distribution": pa.string(),
            "mean_demand": _NUMBERS,
            "cv": _NUMBER,
            "corr": _NUMBER,
            "cost_setting": pa.int64(),
            "seed": pa.int64(),
            **{f"{measure}_std": _NUMBER for measure in MEASURES},
            **{f"{measure}_replicates": _NUMBERS for measure in MEASURES},
            "cell": pa.int64(),
        }
    )


def to_frame(table: pa.Table) -> pd.DataFrame:
    """The table indexed by cell. Inputs are tuples, which pandas can group by; outputs, arrays."""
    columns = {
        name: _from_lists(name, column) if pa.types.is_list(column.type) else column.to_pandas()
        for name, column in zip(table.column_names, table.columns, strict=True)
    }
    index = pd.Index(columns.pop("cell"), name="cell")
    return pd.DataFrame(columns, pd.RangeIndex(len(index)), copy=False).set_axis(index)


def _from_lists(name: str, column: pa.ChunkedArray) -> np.ndarray:
    rows = (row for part in column.chunks for row in part.to_numpy(zero_copy_only=False))
    seen: dict[Any, Any] = {}  # equal inputs share one object, which saves most of their memory

    def as_input(row: np.ndarray | None) -> Any:
        if row is None:
            return np.nan
        value = row.item() if name in FIGURES and len(row) == 1 else tuple(row.tolist())
        return seen.setdefault(value, value)

    return np.fromiter(rows if name in _ARRAYS else map(as_input, rows), object, len(column))
