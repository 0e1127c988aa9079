"""The holidays and events that a page marks on its charts over time."""

from typing import Any

import numpy as np

from fractile.demand.model import FittedModel, special_days
from fractile.report.series import PlanView


def chart_marks(view: PlanView, model: FittedModel) -> list[dict[str, Any]]:
    """Return each special day in the charts' span: where it `starts` and `ends`, its `text`, and its `groups` or null.

    Places are as in `PastSales.time`, less the view's origin. Groups are those of `UpcomingRows.series_index`.
    """
    calendar, timeline, upcoming = model.digest.events, model.digest.timeline, view.inputs.upcoming
    if calendar is None or timeline is None:
        return []
    groups, firsts = np.unique(upcoming.series_index, return_index=True)
    charted = np.zeros(0) if view.past is None else view.past.time[~np.isnan(view.past.low)]
    days = special_days(model, upcoming, firsts, charted)
    # A period is drawn as a point at its start, which stands for its middle. Shorter periods fill their day.
    shift = 0 if timeline.divides_a_day else calendar.period_days / 2
    return [
        {
            "starts": first - shift - view.origin,
            "ends": last + 1 - shift - view.origin,
            "text": text,
            "groups": None if own is None else groups[own].tolist(),
        }
        for first, last, text, own in days.sort("first").rows()
    ]
