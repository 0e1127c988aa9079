"""Conversion of lazy and Arrow tables to the in-memory pandas or polars frames that the estimators read."""

from dataclasses import dataclass
from typing import Any

from fractile._numbers import library_of
from fractile.estimators.frames import is_frame
from fractile.estimators.labels import label_text
from fractile.solvers.partitions import is_dask_array


@dataclass(frozen=True)
class NamedDaskArray:
    """A Dask array to use as `X`, with the names that its columns and the response have in their files."""

    array: Any
    columns: list[str]
    response: str


def _is_dask_frame(value: object) -> bool:
    """Return whether `value` is a Dask frame or a Dask series."""
    return type(value).__module__.startswith(("dask.dataframe", "dask_expr"))


def materialise(value: Any, name: str) -> Any:
    """Load a Dask frame or series, a LazyFrame or Arrow data into a pandas or polars object.

    Anything else, including an Arrow tensor, is returned unchanged. `name` is the argument's name in messages.
    """
    if _is_dask_frame(value):
        return _run_lazy_query(value, "compute", name)
    if type(value).__module__.startswith("pyarrow") and type(value).__name__ != "Tensor":
        return _from_arrow(value, name)
    if library_of(value) == "polars" and hasattr(value, "collect"):
        return _run_lazy_query(value, "collect", name)
    return value


def materialise_column(value: Any, name: str) -> Any:
    """Load an argument that has one value per row into memory. A frame of one column becomes that column."""
    value = materialise(value, name)
    return value[value.columns[0]] if is_frame(value) and value.shape[1] == 1 else value


def materialise_arguments(X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
    """Return `X`, `y` and `sample_weight` with lazy and Arrow tables loaded into memory.

    If `X` is a Dask array, it stays on its workers, and a Dask series becomes a Dask array.
    """
    if isinstance(y, str):
        raise ValueError(
            f'y takes the values of the response, and not a name. Pass frame["{y}"], and leave that column out of X. '
            "If the frame is a LazyFrame, call collect() on it first."
        )
    y, sample_weight = (
        values.to_dask_array(lengths=True)
        if is_dask_array(X) and _is_dask_frame(values) and values.ndim == 1
        else materialise_column(values, name)
        for name, values in {"y": y, "sample_weight": sample_weight}.items()
    )
    return materialise(X, "X"), y, sample_weight


def _run_lazy_query(query: Any, method: str, name: str) -> Any:
    """Run a lazy query by calling `method`, and return its frame.

    Rows are matched by position, so the query is run twice, and refused if the two results differ.
    """
    run = getattr(query, method)
    if not (frame := run()).equals(run()):
        raise ValueError(
            f"{name} is a lazy query whose rows change from run to run, as their order may after a join or a grouping. "
            f"Call {method}() once, and take all columns from that frame."
        )
    return frame


def _from_arrow(value: Any, name: str) -> Any:
    """Convert an Arrow table to a polars frame, or an Arrow array to a polars series."""
    import polars as pl

    if hasattr(value, "column_names"):
        columns = zip(value.column_names, value.columns, strict=True)
        return pl.DataFrame([_arrow_column(column).alias(column_name) for column_name, column in columns])
    if hasattr(value, "null_count"):
        return _arrow_column(value)
    raise ValueError(
        f"{name} is an Arrow {type(value).__name__}, and not a table. Call to_table() or read_all() on it."
    )


def _arrow_column(column: Any) -> Any:
    """Convert an Arrow column to a polars series, and a dictionary column to an `Enum` in its declared order.

    Polars' own conversion would lose that order, and treat numeric labels as quantities.
    """
    import polars as pl

    if not str(column.type).startswith("dictionary"):
        return pl.Series(column)
    column = column.combine_chunks() if hasattr(column, "chunks") else column
    labels = [None if label is None or label != label else label_text(label) for label in column.dictionary.to_pylist()]
    kind = pl.Enum([label for label in dict.fromkeys(labels) if label is not None])
    return pl.Series(labels, dtype=kind).gather(pl.Series(column.indices))
