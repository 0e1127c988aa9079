"""When a price may change: what is known of each row's price, and how sure a gain must be."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Safeguards, UpcomingRows
from fractile.planning.problem.limits import Limits
from fractile.planning.problem.price_groups import any_in_price_group, over_price_groups
from fractile.planning.problem.price_rules import PriceRules
from fractile.planning.problem.values import RowValues

# At seven chances in ten, few products are harmed and little profit is forgone. benches/prices.py measures that.
DEFAULT_CONFIDENCE = 0.7
# A current price this share outside the ordinary ones is a slip or a clearance, and no hint of the right price.
_ORDINARY_MARGIN = 0.1
# A move by a smaller share of the price than this earns too little to be worth a new label.
_SMALLEST_MOVE = 0.005


@dataclass(frozen=True)
class PricePolicy:
    """What bears on each row's price, beside its profit and its limits."""

    current_price: Floats
    is_within_history: Mask
    """Whether the current price is among those that the row's group has had."""
    least_change: Floats
    """What is charged unless another price is sure enough to gain: the current one, if the limits allow it."""
    reference_price: Floats
    """The current price, or one that stands in for it."""
    middle_price: Floats
    """The geometric mean of the lowest and the highest price seen."""
    peers: Ints
    price_group: Ints
    series_index: Ints
    """Rows with the same number are of one group, and so rest on one slope."""
    knows_effect: Mask
    is_distrusted: Mask
    """Where confidence is asked for, but the history's prices cannot have caused its sales."""
    is_noise: Mask
    """Whether the default method can tell the price effect from noise in no row of the price group."""
    smallest_move: float
    """The least share by which a price may change, where confidence is asked for."""
    influences_shared_price: Mask
    """A distrusted row does not, if its price group has a sound one."""
    needs_uncertainty: Mask
    min_confidence: Floats
    """The highest in the row's price group."""
    averages_over_uncertainty: bool
    """Whether the price is chosen by profit averaged over the uncertainty, rather than by the best fit alone."""

    @classmethod
    def of(cls, limits: Limits, upcoming: UpcomingRows, rules: PriceRules) -> Self:
        current, price_group = upcoming.current_price, rules.price_group
        lowest, highest = upcoming.lowest_price_seen, upcoming.highest_price_seen
        middle = np.sqrt(lowest * highest)
        default = DEFAULT_CONFIDENCE if upcoming.averages_over_uncertainty else 0
        confidence = RowValues(upcoming.frame, upcoming.price_column).of(limits.min_confidence, default)
        _check_confidence(confidence, upcoming, rules)
        confidence = over_price_groups(np.maximum, confidence, price_group)
        knows_effect = ~upcoming.price_effect_unknown
        is_distrusted = upcoming.flag("demand_rises_with_price") | upcoming.flag("no_shelf_price")
        is_distrusted = (is_distrusted & (confidence > 0)) | upcoming.rests_on_weak_instruments
        has_sound_row = any_in_price_group(knows_effect & ~is_distrusted, price_group)
        is_clear = knows_effect & ~is_distrusted & ~upcoming.flag("price_effect_unclear")
        has_clear_row = any_in_price_group(is_clear, price_group)
        is_guarded = upcoming.safeguards is Safeguards.ALL
        is_noise = ~has_clear_row & is_guarded
        # Noise must not choose the price of a row that has no current one either, so that takes its usual one.
        usual_by_row = np.where(np.isnan(upcoming.median_price), middle, upcoming.median_price)
        usual = over_price_groups(np.fmin, usual_by_row, price_group)
        takes_usual = is_noise & (confidence > 0) & np.isnan(rules.least_change)
        return cls(
            current_price=current,
            is_within_history=(current >= (1 - _ORDINARY_MARGIN) * lowest)
            & (current <= (1 + _ORDINARY_MARGIN) * highest),
            least_change=np.where(takes_usual, rules.searched.nearest(usual), rules.least_change),
            reference_price=np.where(np.isnan(current), middle, current),
            middle_price=middle,
            peers=upcoming.peers,
            price_group=price_group,
            series_index=upcoming.series_index,
            knows_effect=knows_effect,
            is_distrusted=is_distrusted,
            is_noise=is_noise,
            smallest_move=_SMALLEST_MOVE * is_guarded,
            influences_shared_price=knows_effect & ~(is_distrusted & has_sound_row),
            needs_uncertainty=upcoming.has_uncertainty & ~rules.is_kept,
            min_confidence=confidence,
            averages_over_uncertainty=upcoming.averages_over_uncertainty,
        )

    def without_min_confidence(self, rows: Mask | bool = True) -> Self:
        """Return the policy with no confidence asked of these rows; by default, of any row."""
        return replace(self, min_confidence=np.where(rows, 0, self.min_confidence))

    def settled_at(self, prices: Floats) -> Self:
        """Return the policy for prices that are already chosen, so that no gain is worked out and none is held."""
        nothing = np.zeros_like(self.needs_uncertainty)
        return replace(self, least_change=prices, needs_uncertainty=nothing).without_min_confidence()

    def for_best_price(self) -> Self:
        """Return the policy with the current price forgotten, so that nothing holds or draws a price towards it."""
        nothing = np.zeros_like(self.needs_uncertainty)
        unknown = np.full(len(nothing), np.nan)
        needs_uncertainty = self.needs_uncertainty & self.averages_over_uncertainty
        return replace(
            self,
            current_price=unknown,
            least_change=unknown,
            is_within_history=nothing,
            needs_uncertainty=needs_uncertainty,
        )


def _check_confidence(confidence: Floats, upcoming: UpcomingRows, rules: PriceRules) -> None:
    """Raise unless each min_confidence is from 0 to 1, and the model can say how sure a gain is."""
    if np.any(is_wrong := (confidence < 0) | (confidence > 1)):
        row = int(is_wrong.argmax())
        raise ValueError(f"min_confidence must be from 0 to 1, but it is {confidence[row]:g} in row {row + 1}.")
    if not upcoming.has_uncertainty and confidence[~rules.is_kept].any():
        raise ValueError(
            "min_confidence needs a model that knows how sure it is: a DemandModel, fitted again if it was saved "
            "by an earlier release."
        )
