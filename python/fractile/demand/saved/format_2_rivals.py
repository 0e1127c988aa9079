"""The members of format 2 for groups that compete. A model has them only if some group has a rival.

- `compete_within` among the options of `model.json`: the columns, which are none where all groups compete.
- `rivals/set`: each fitted group's set, or -1.
- `rivals/closeness` and its two errors: each set's square matrix in turn, with a row for each group that is affected.
- `rivals/curvature` and its error: the share of buying nothing in a group's weights, and the power of the pulls.
- `rivals/size`, `rivals/latest_offer`: each group's usual demand, and the log effect of its latest price and drivers.
- The other members of `rivals/`: the curves, scaling and slopes that give those effects, as in `level/`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fractile.demand.fit.moving.parameters import Effects
from fractile.demand.fit.parameters import Scaling
from fractile.demand.fit.rivals.effects import RivalEffects
from fractile.demand.fit.rivals.sets import Sets
from fractile.demand.fitted import FittedModel
from fractile.demand.saved.members import Member, check_arrays, fields_of

RIVALS = {
    "rivals/set": Member("i", "fitted", "sets.index"),
    "rivals/closeness": Member("f", "rival_pair", "closeness"),
    "rivals/own_error": Member("f", "rival_pair", "own_error"),
    "rivals/common_error": Member("f", "rival_pair", "common_error"),
    "rivals/curvature": Member("f", "pair", "curvature"),
    "rivals/curvature_error": Member("f", "one", "curvature_error"),
    "rivals/size": Member("f", "fitted", "sizes"),
    "rivals/latest_offer": Member("f", "fitted", "latest_offers"),
    "rivals/terms_curve": Member("i", "fitted", "effects.scaling.curve_index"),
    "rivals/units": Member("f", "fitted", "effects.scaling.units"),
    "rivals/centres": Member("f", "fitted column", "effects.scaling.centres"),
    "rivals/scales": Member("f", "fitted column", "effects.scaling.scales"),
    "rivals/curve": Member("i", "fitted", "effects.curve_index"),
    "rivals/slopes": Member("f", "fitted column", "effects.slopes"),
    "rivals/shift": Member("f", "fitted", "effects.shift"),
}


def with_rivals(model: FittedModel, arrays: dict[str, Any]) -> FittedModel:
    """Return the model with any rivals' effects among the `arrays`, after checking their shapes."""
    if arrays.keys().isdisjoint(RIVALS):
        return model
    sets = Sets(**fields_of("sets", RIVALS, arrays))
    lengths = {"one": 1, "fitted": model.digest.is_fitted.sum(), "rival_pair": np.sum(sets.sizes**2)}
    check_arrays(arrays, RIVALS, model.digest, model.spec, **lengths)
    scaling = Scaling(**fields_of("effects.scaling", RIVALS, arrays))
    effects = Effects(scaling=scaling, **fields_of("effects", RIVALS, arrays))
    return replace(model, rivals=RivalEffects(sets=sets, effects=effects, **fields_of("", RIVALS, arrays)))
