"""Models to and from files and pickles: the newest format is written, and any is read."""

import io
import os
from typing import Any

import numpy as np

from fractile.demand.fit.curves import curve_for
from fractile.demand.fit.methods import method_for
from fractile.demand.fitted import FittedModel
from fractile.demand.predict.upcoming import upcoming_rows
from fractile.demand.saved import format_1, format_2, plain_pickles
from fractile.demand.saved.archive import FORMAT, Archive, Unreadable, read_archive, write_archive
from fractile.demand.spec import Spec
from fractile.files.atomic import replacing

_FORMATS = {format_1.VERSION: format_1, format_2.VERSION: format_2}
_NEWEST = format_2


def save(path: str | os.PathLike[str], model: FittedModel) -> None:
    with replacing(path) as file:
        write_archive(_NEWEST.write(model), file)


def load(path: str | os.PathLike[str]) -> FittedModel:
    try:
        with open(path, "rb") as file:
            archive = read_archive(file)
        model = _format_of(archive).read(archive)
        _check_by_forecasting(model)
        return model
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise ValueError(f'Cannot read "{path}": {error.strerror}.') from error
    except Unreadable as error:
        raise ValueError(f'"{path}" {error}') from None
    except Exception as error:  # Damage can surface in any of the readers, as any kind of error.
        raise ValueError(f'"{path}" is damaged, or is not a saved fractile model. Fit and save it again.') from error


def to_bytes(spec: Spec, model: FittedModel | None) -> bytes:
    """Return a saved model's content. Without a fit, it has the options alone."""
    archive = _NEWEST.write_options(spec) if model is None else _NEWEST.write(model)
    write_archive(archive, content := io.BytesIO())
    return content.getvalue()


def from_state(state: dict[str, Any]) -> tuple[Spec, FittedModel | None]:
    """Remove a pickled model's own entries from its `state`, and return its options and any fit."""
    if "_saved" in state:
        archive = read_archive(io.BytesIO(state.pop("_saved")))
    else:
        archive = plain_pickles.as_archive(state.pop("_spec"), state.pop("_fit"))
    reader = _format_of(archive)
    return reader.read_options(archive), reader.read(archive) if archive.arrays else None


def _format_of(archive: Archive) -> Any:
    if archive.header["format"] != FORMAT:
        raise KeyError("format")
    if (version := archive.header["version"]) > max(_FORMATS):
        raise Unreadable(f"has format version {version}, from a newer release. Upgrade fractile to open it.")
    return _FORMATS[version]


def _check_by_forecasting(model: FittedModel) -> None:
    """Look up a loaded model's method and curve and forecast one row, so that inconsistent parts raise now."""
    method_for(model.spec.method)
    curve_for(model.spec.form)
    upcoming_rows(model, None).forecast.take(np.arange(1)).at(np.ones((1, 1))).superquantile(np.full((1, 1), 0.5))
