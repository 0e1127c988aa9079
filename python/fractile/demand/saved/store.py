"""Models to and from files and pickles: the newest format is written, and any is read."""

import io
import os
from typing import Any

import numpy as np

from fractile.demand.fit.curves import curve_for
from fractile.demand.fit.methods import method_for
from fractile.demand.fitted import FittedModel
from fractile.demand.predict.upcoming import upcoming_rows
from fractile.demand.saved import format_1, format_2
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
            model = from_archive(read_archive(file))
        _try_out(model)
        return model
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise ValueError(f'Cannot read "{path}": {error.strerror}.') from error
    except Unreadable as error:
        raise ValueError(f'"{path}" {error}') from None
    except Exception as error:  # Damage can surface in any of the readers, as any kind of error.
        raise ValueError(f'"{path}" is damaged, or is not a saved fractile model. Fit and save it again.') from error


def to_bytes(spec: Spec, model: FittedModel | None) -> bytes:
    """A saved model's content. Without a fit, it has the options alone."""
    archive = Archive(_NEWEST.write_options(spec), {}, {}) if model is None else _NEWEST.write(model)
    write_archive(archive, content := io.BytesIO())
    return content.getvalue()


def from_bytes(content: bytes) -> Archive:
    return read_archive(io.BytesIO(content))


def spec_in(archive: Archive) -> Spec:
    return _format_of(archive).read_options(archive.header)


def from_archive(archive: Archive) -> FittedModel:
    return _format_of(archive).read(archive)


def _format_of(archive: Archive) -> Any:
    if archive.header["format"] != FORMAT:
        raise KeyError("format")
    if (version := archive.header["version"]) > max(_FORMATS):
        raise Unreadable(f"has format version {version}, from a newer release. Upgrade fractile to open it.")
    return _FORMATS[version]


def _try_out(model: FittedModel) -> None:
    """Using every part once shows that they fit together."""
    method_for(model.spec.method)
    curve_for(model.spec.form)
    upcoming_rows(model, None).forecast.take(np.arange(1)).at(np.ones((1, 1))).superquantile(np.full((1, 1), 0.5))
