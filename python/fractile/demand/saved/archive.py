"""The container of every format: a zip archive of a JSON header, NumPy arrays and Parquet tables."""

import io
import json
import zipfile
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import polars as pl

FORMAT = "fractile-demand-model"
_HEADER = "model.json"
# Far above any real model, and a guard against an archive that unpacks to fill the memory.
_MAX_GIGABYTES = 8


class Unreadable(ValueError):
    """A sound file that this release cannot use. The message continues the file's name."""


@dataclass(frozen=True)
class Archive:
    """A saved model's content. `arrays` and `tables` go by their members' names, without the suffix."""

    header: dict[str, Any]
    arrays: dict[str, Any]
    tables: dict[str, pl.DataFrame]


def write_archive(archive: Archive, file: BinaryIO) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as members:
        members.writestr(_HEADER, json.dumps(archive.header, indent=1, default=lambda number: number.item()))
        for name, array in archive.arrays.items():
            np.save(content := io.BytesIO(), array, allow_pickle=False)
            members.writestr(f"{name}.npy", content.getvalue())
        for name, table in archive.tables.items():
            table.write_parquet(content := io.BytesIO())
            members.writestr(f"{name}.parquet", content.getvalue())


def read_archive(file: BinaryIO) -> Archive:
    with zipfile.ZipFile(file) as members:
        if sum(member.file_size for member in members.infolist()) > _MAX_GIGABYTES << 30:
            raise Unreadable(f"unpacks to more than the limit of {_MAX_GIGABYTES} GB.")
        archive = Archive(json.loads(members.read(_HEADER)), {}, {})
        for member in members.namelist():
            name, _, suffix = member.rpartition(".")
            if suffix == "npy":
                archive.arrays[name] = np.load(io.BytesIO(members.read(member)), allow_pickle=False)
            elif suffix == "parquet":
                archive.tables[name] = pl.read_parquet(io.BytesIO(members.read(member)))
    return archive
