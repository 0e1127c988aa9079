"""Saved models: a zip archive of JSON, NumPy arrays and Parquet tables. docs/reference.md gives the format."""

import io
import json
import os
import zipfile
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import polars as pl

from fractile.demand.history import Catalogue
from fractile.demand.shapes import Shapes
from fractile.demand.situation import FittedModel
from fractile.demand.spec import Mix, Spec
from fractile.demand.surface import Experience, Surface
from fractile.demand.tails import Tails
from fractile.demand.terms import Term, Terms
from fractile.demand.timeline import Timeline
from fractile.files.atomic import replacing

FORMAT, VERSION = "fractile-demand-model", 1
_MAX_BYTES = 8 << 30


class _Unreadable(ValueError):
    """A sound file that this release cannot use."""


def save(path: str | os.PathLike[str], asked: Spec, model: FittedModel) -> None:
    catalogue, surface = model.catalogue, model.surface
    header = {
        "format": FORMAT,
        "version": VERSION,
        "options": asdict(asked),
        "penalties": {"l1": model.spec.l1, "l2": model.spec.l2},
        "terms": [asdict(term) for term in catalogue.terms.terms],
        "timeline": catalogue.timeline and asdict(catalogue.timeline),
    }
    records = {"catalogue": catalogue, "surface": surface}
    records |= {"shapes": surface.shapes, "tails": surface.tails, "experience": surface.experience}
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.json", json.dumps(header, indent=1, default=lambda number: number.item()))
        for folder, record in records.items():
            for field in fields(record):  # type: ignore[arg-type]
                value, content = getattr(record, field.name), io.BytesIO()
                if isinstance(value, np.ndarray):
                    np.save(content, value, allow_pickle=False)
                    archive.writestr(f"{folder}/{field.name}.npy", content.getvalue())
                elif isinstance(value, pl.DataFrame):
                    value.write_parquet(content)
                    archive.writestr(f"{folder}/{field.name}.parquet", content.getvalue())


def _read(archive: zipfile.ZipFile) -> tuple[Spec, FittedModel]:
    if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
        raise _Unreadable(f"unpacks to more than the limit of {_MAX_BYTES >> 30} GB.")
    header = json.loads(archive.read("model.json"))
    if header["format"] != FORMAT:
        raise KeyError("format")
    if header["version"] > VERSION:
        raise _Unreadable(f"has format version {header['version']}, from a newer release. Upgrade fractile to open it.")

    def arrays(folder: str) -> dict[str, Any]:
        members = [name for name in archive.namelist() if name.startswith(f"{folder}/")]
        readers = {"npy": lambda content: np.load(content, allow_pickle=False), "parquet": pl.read_parquet}
        parts = [(name, *name.removeprefix(f"{folder}/").split(".")) for name in members]
        return {field: readers[kind](io.BytesIO(archive.read(name))) for name, field, kind in parts}

    options = header["options"]
    if isinstance(options["method"], dict):
        options["method"] = Mix(**options["method"])
    terms, timeline = Terms([Term(**term) for term in header["terms"]]), header["timeline"]
    catalogue = Catalogue(terms, timeline and Timeline(**timeline), **arrays("catalogue"))
    parts = Shapes(**arrays("shapes")), Tails(**arrays("tails")), Experience(**arrays("experience"))
    model = FittedModel(Spec(**options | header["penalties"]), catalogue, Surface(*parts, **arrays("surface")))
    # Using every part once shows that they fit together.
    model.situation(None, []).curves.take(np.arange(1)).at(np.ones((1, 1))).tails(np.full((1, 1), 0.5))
    return Spec(**options), model


def load(path: str | os.PathLike[str]) -> tuple[Spec, FittedModel]:
    """The options as they were asked for, and the fit."""
    try:
        with zipfile.ZipFile(path) as archive:
            return _read(archive)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise ValueError(f'Cannot read "{path}": {error.strerror}.') from error
    except _Unreadable as error:
        raise ValueError(f'"{path}" {error}') from None
    except Exception as error:  # Damage can surface in any of the readers, as any kind of error.
        raise ValueError(f'"{path}" is damaged, or is not a saved fractile model. Fit and save it again.') from error
