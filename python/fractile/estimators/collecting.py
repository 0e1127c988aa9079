"""Lazy and Arrow tables, as the pandas or polars frames that the estimators read."""

from dataclasses import dataclass
from typing import Any

from fractile._numbers import library_of
from fractile.estimators.frames import is_frame
from fractile.estimators.labels import spelling
from fractile.solvers.partitions import is_dask_array


@dataclass(frozen=True)
class NamedDaskArray:
    """An `X` that stays on its workers, with the names that its columns and its response have in their files."""

    array: Any
    columns: list[str]
    response: str


def _is_dask_frame(value: object) -> bool:
    """Whether this is a Dask frame or a Dask series."""
    return type(value).__module__.startswith(("dask.dataframe", "dask_expr"))


def collected(value: Any, name: str) -> Any:
    """A Dask frame or series, a LazyFrame or Arrow data, in memory. Anything else, even a tensor, is left as it is."""
    if _is_dask_frame(value):
        return _from_query(value, "compute", name)
    if type(value).__module__.startswith("pyarrow") and type(value).__name__ != "Tensor":
        return _from_arrow(value, name)
    if library_of(value) == "polars" and hasattr(value, "collect"):
        return _from_query(value, "collect", name)
    return value


def collected_column(value: Any, name: str) -> Any:
    """As `collected`, for one value in each row. A frame of one column gives that column."""
    value = collected(value, name)
    return value[value.columns[0]] if is_frame(value) and value.shape[1] == 1 else value


def collected_rows(X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
    """The arguments of a fit or a score, collected. Beside a Dask array, a Dask series stays on its workers."""
    if isinstance(y, str):
        raise ValueError(
            f'y takes the values of the response, and not a name. Pass frame["{y}"], and leave that column out of X. '
            "If the frame is a LazyFrame, call collect() on it first."
        )
    y, sample_weight = (
        values.to_dask_array(lengths=True)
        if is_dask_array(X) and _is_dask_frame(values) and values.ndim == 1
        else collected_column(values, name)
        for name, values in {"y": y, "sample_weight": sample_weight}.items()
    )
    return collected(X, "X"), y, sample_weight


def _from_query(query: Any, method: str, name: str) -> Any:
    """Rows are matched by position, so the query is run twice to see that it keeps them in one order."""
    run = getattr(query, method)
    if not (frame := run()).equals(run()):
        raise ValueError(
            f"{name} is a lazy query whose rows change from run to run, as their order may after a join or a grouping. "
            f"Call {method}() once, and take all columns from that frame."
        )
    return frame


def _from_arrow(value: Any, name: str) -> Any:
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
    """A dictionary holds labels in a declared order. Polars would lose that order, and take numbers for quantities."""
    import polars as pl

    if not str(column.type).startswith("dictionary"):
        return pl.Series(column)
    column = column.combine_chunks() if hasattr(column, "chunks") else column
    labels = [None if label is None or label != label else spelling(label) for label in column.dictionary.to_pylist()]
    kind = pl.Enum([label for label in dict.fromkeys(labels) if label is not None])
    return pl.Series(labels, dtype=kind).gather(pl.Series(column.indices))
