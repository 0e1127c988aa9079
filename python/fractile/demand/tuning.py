"""Penalties chosen by cross-validation."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from fractile._tasks import run_tasks
from fractile._types import Flags
from fractile.demand.fitting import fit_shapes
from fractile.demand.history import History
from fractile.demand.shapes import Setting, evaluate
from fractile.demand.spec import Spec
from fractile.solvers.problem import Data

_FOLDS = 5
_LEVELS = [0.1, 0.3, 0.5, 0.7, 0.9]
_CANDIDATES = {
    "l1": [0.0, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.28],
    "l2": [0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0],
}


def _folds(data: Data, in_time: bool) -> Iterator[tuple[Flags, Flags]]:
    """Training and test rows. In time order, each group's later half is predicted from the rows before."""
    places, sizes = np.arange(len(data.y)) - data.per_row(data.offsets[:-1]), data.per_row(data.sizes)
    blocks = places * 2 * _FOLDS // sizes - _FOLDS if in_time else np.where(sizes > 1, places % _FOLDS, -1)
    for fold in range(_FOLDS):
        yield blocks < fold if in_time else blocks != fold, blocks == fold


def _held_out_loss(history: History, spec: Spec) -> float:
    """The check loss of the location-scale fit over several levels, in units of each group's demand."""
    data, setting, total = history.data, Setting(spec, history.catalogue.terms, history.pools, None), 0.0
    units = data.per_row(np.maximum(data.mean(np.abs(data.y)), 1e-300))
    for train, test in _folds(data, spec.time is not None):
        rows = replace(data, weights=1.0 * train)
        fitted = evaluate(fit_shapes(rows, setting), rows, setting)
        noise, scale = fitted.noise(data.y), fitted.base * fitted.spread / units
        errors = ((noise[:, None] - data.per_row(rows.tails(noise, _LEVELS)[0])) * scale[:, None])[test]
        total += float(np.sum(errors * (np.array(_LEVELS) - (errors < 0))))
    return total


def resolve_penalties(history: History, spec: Spec, executor: Executor | None) -> Spec:
    """`spec` with a number for each penalty that was `"cv"`: one for all groups, the lasso's first."""
    open_names = [name for name in _CANDIDATES if getattr(spec, name) == "cv"]
    spec = replace(spec, **dict.fromkeys(open_names, 0.0))  # type: ignore[arg-type]
    for name in open_names:
        candidates = [replace(spec, **{name: value}) for value in _CANDIDATES[name]]  # type: ignore[arg-type]
        losses = run_tasks(f"Choosing {name}", _held_out_loss, [(history, one) for one in candidates], executor)
        spec = candidates[int(np.argmin(losses))]
    return spec
