"""Pickles of a `DemandModel` from commit f2da3ff, which hold its objects rather than its saved form.

Those objects' fields were the members of format 1. Their classes are gone, so `install` gives pickle
an empty stand-in under each old name, and `as_archive` reads the fields off them.
"""

import importlib.util
import sys
from types import ModuleType
from typing import Any

import numpy as np
import polars as pl

from fractile.demand.saved.archive import FORMAT, Archive
from fractile.demand.spec import Mix

_OLD_CLASSES = {
    "history": ["Catalogue"],
    "shapes": ["Shapes"],
    "situation": ["FittedModel"],
    "surface": ["Experience", "Surface"],
    "tails": ["Tails"],
    "terms": ["Term", "Terms"],
    "timeline": ["Timeline"],
}
"""By their modules in `fractile.demand`. These pickles also name `spec.Spec` and `spec.Mix`, which must stay."""


class _StandIn:
    """Pickle fills in its attributes."""


def install() -> None:
    """Register the stand-in classes. Pickle imports `DemandModel` before it looks for them, which is early enough."""
    for short_name, classes in _OLD_CLASSES.items():
        name = f"fractile.demand.{short_name}"
        if name not in sys.modules and importlib.util.find_spec(name) is None:
            sys.modules[name] = ModuleType(name)
        vars(importlib.import_module(name)).update(dict.fromkeys(classes, _StandIn))


def as_archive(spec: Any, fit: Any) -> Archive:
    """Convert an old pickle's `_spec` and `_fit`, which is None if it was not fitted, to a format 1 archive."""
    options = vars(spec) | ({"method": vars(spec.method)} if isinstance(spec.method, Mix) else {})
    archive = Archive({"format": FORMAT, "version": 1, "options": options}, {}, {})
    if fit is None:
        return archive
    catalogue, surface = fit.catalogue, fit.surface
    archive.header["penalties"] = vars(fit.spec)
    archive.header["terms"] = [vars(term) for term in catalogue.terms.terms]
    archive.header["timeline"] = catalogue.timeline and vars(catalogue.timeline)
    folders = {"catalogue": catalogue, "surface": surface}
    folders |= {name: getattr(surface, name) for name in ("shapes", "tails", "experience")}
    for folder, record in folders.items():
        for name, value in vars(record).items():
            if isinstance(value, np.ndarray):
                archive.arrays[f"{folder}/{name}"] = value
            elif isinstance(value, pl.DataFrame):
                archive.tables[f"{folder}/{name}"] = value
    return archive
