"""Each row's price: the best under doubt, unless its gain is too unsure to leave the current one."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from fractile._records import put, take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Safeguards, UpcomingRows
from fractile.planning.limits import Limits
from fractile.planning.orders import Newsvendor
from fractile.planning.prices.families import Families, any_in_family, over_families
from fractile.planning.prices.gains import WITHIN_FAMILY, Gains, Standing, chance_of_gain, error_of_sum, under_doubt
from fractile.planning.prices.rules import PriceRules
from fractile.planning.prices.search import best_prices, best_shared_prices
from fractile.planning.values import RowValues

# At seven chances in ten, few products are harmed and little profit is forgone. docs/prices.md has the figures.
DEFAULT_CONFIDENCE = 0.7
# A current price this share outside the ordinary ones is a slip or a clearance, and no hint of the right price.
_ORDINARY_MARGIN = 0.1
# A move by a smaller share of the price than this earns too little to be worth a new label.
_SMALLEST_MOVE = 0.005


@dataclass(frozen=True)
class Stance:
    """What bears on each row's price, beside its profit and its limits."""

    current_price: Floats
    is_ordinary: Mask
    """Whether that is among the prices that it has had."""
    least_change: Floats
    """What is charged unless more is sure enough to gain: the current price, if the limits allow it."""
    reference_price: Floats
    """The current price, or one that stands in for it."""
    middle_price: Floats
    """Of those that it has had."""
    peers: Ints
    family_index: Ints
    knows_effect: Mask
    is_distrusted: Mask
    """Where confidence is asked for, but the history's prices cannot have caused its sales."""
    is_noise: Mask
    """Whether the default method can tell the price effect from noise in no row of its family."""
    smallest_move: float
    """The least share by which a price may change, where confidence is asked for."""
    has_say: Mask
    """In its family's price. A distrusted row has none beside a sound one."""
    is_judged: Mask
    """Whether its doubt is to be worked out."""
    min_confidence: Floats
    """The highest in its family."""
    averages_over_doubt: bool
    """Whether the price is chosen by profit averaged over the doubt, rather than by the best fit alone."""

    @classmethod
    def of(cls, limits: Limits, upcoming: UpcomingRows, rules: PriceRules) -> Self:
        current, families = upcoming.current_price, rules.family_index
        lowest, highest = upcoming.lowest_price_seen, upcoming.highest_price_seen
        middle = np.sqrt(lowest * highest)
        default = DEFAULT_CONFIDENCE if upcoming.averages_over_doubt else 0
        confidence = RowValues(upcoming.frame, upcoming.price_column).of(limits.min_confidence, default)
        _check_confidence(confidence, upcoming, rules)
        confidence, knows_effect = over_families(np.maximum, confidence, families), ~upcoming.price_effect_unknown
        is_distrusted = (upcoming.flag("demand_rises_with_price") | upcoming.flag("no_shelf_price")) & (confidence > 0)
        has_sound_row = any_in_family(knows_effect & ~is_distrusted, families)
        has_clear_row = any_in_family(knows_effect & ~is_distrusted & ~upcoming.flag("price_effect_unclear"), families)
        is_guarded = upcoming.safeguards is Safeguards.ALL
        is_noise = ~has_clear_row & is_guarded
        # Noise must not choose the price of a row that has no current one either, so that takes its usual one.
        usual = over_families(
            np.fmin, np.where(np.isnan(upcoming.median_price), middle, upcoming.median_price), families
        )
        takes_usual = is_noise & (confidence > 0) & np.isnan(rules.least_change)
        return cls(
            current_price=current,
            is_ordinary=(current >= (1 - _ORDINARY_MARGIN) * lowest) & (current <= (1 + _ORDINARY_MARGIN) * highest),
            least_change=np.where(takes_usual, rules.searched.nearest(usual), rules.least_change),
            reference_price=np.where(np.isnan(current), middle, current),
            middle_price=middle,
            peers=upcoming.peers,
            family_index=families,
            knows_effect=knows_effect,
            is_distrusted=is_distrusted,
            is_noise=is_noise,
            smallest_move=_SMALLEST_MOVE * is_guarded,
            has_say=knows_effect & ~(is_distrusted & has_sound_row),
            is_judged=upcoming.knows_doubt & ~rules.is_kept,
            min_confidence=confidence,
            averages_over_doubt=upcoming.averages_over_doubt,
        )

    def unsure_in(self, rows: Mask | bool = True) -> Self:
        """With no confidence asked of these rows; by default, of any."""
        return replace(self, min_confidence=np.where(rows, 0, self.min_confidence))

    def for_best_price(self) -> Self:
        """As if nothing spoke for the current price, and no gain were asked for."""
        nothing = np.zeros_like(self.is_judged)
        unknown = np.full(len(nothing), np.nan)
        is_judged = self.is_judged & self.averages_over_doubt
        return replace(self, current_price=unknown, least_change=unknown, is_ordinary=nothing, is_judged=is_judged)


def _check_confidence(confidence: Floats, upcoming: UpcomingRows, rules: PriceRules) -> None:
    if np.any(is_wrong := (confidence < 0) | (confidence > 1)):
        row = int(is_wrong.argmax())
        raise ValueError(f"min_confidence must be from 0 to 1, but it is {confidence[row]:g} in row {row + 1}.")
    if not upcoming.knows_doubt and confidence[~rules.is_kept].any():
        raise ValueError(
            "min_confidence needs a model that knows how sure it is: a DemandModel, fitted again if it was saved "
            "by an earlier release."
        )


@dataclass(frozen=True)
class PriceChoice:
    """An entry for each row; NaN where the model cannot say."""

    price: Floats
    expected_gain: Floats
    gain_error: Floats
    gain_probability: Floats
    forgone_price: Floats
    forgone_probability: Floats
    """The best price and its chance of beating the least change, where that was too small, and worth telling."""
    standing: Standing

    @classmethod
    def none(cls, rows: int) -> Self:
        standing = Standing(*np.full((len(fields(Standing)), rows), np.nan))
        return cls(*np.full((len(fields(cls)) - 1, rows), np.nan), standing)  # type: ignore[call-arg]


def choose_prices(problem: Newsvendor, stance: Stance, proposed: Floats | None = None) -> PriceChoice:
    """For whole families, whose rows are consecutive. `proposed` prices take the place of the search."""
    if problem.safeguards is Safeguards.BASIC:
        # A model from an earlier release compares prices by the published formula, and so chooses those that it did.
        problem = replace(problem, safeguards=Safeguards.NONE)
    choice, current, doubted = PriceChoice.none(len(stance.current_price)), stance.current_price, problem
    if stance.is_judged.any():
        standing = Standing.of(problem, stance.reference_price, stance.middle_price)
        put(choice.standing, stance.is_judged, take(standing, stance.is_judged))
        doubted = under_doubt(problem, stance.reference_price, standing, stance.is_ordinary, stance.peers)
    searched = doubted if stance.averages_over_doubt else problem
    best = choice.price[:] = _best_prices(searched, stance) if proposed is None else proposed
    can_tell, least = stance.is_judged & stance.knows_effect, stance.least_change

    goes_further = (best != least) & ~np.isnan(least)
    _enter_gains(choice, doubted, least, goes_further & can_tell)
    probability = _family_probability(choice, stance)
    is_unsure = ~(probability >= stance.min_confidence)
    is_slight = np.abs(best - least) < stance.smallest_move * least
    is_held = goes_further & (stance.min_confidence > 0) & (is_unsure | is_slight | stance.is_noise)
    # The current price may lie outside the search, and beat all that is in it.
    would_gain = over_families(np.add, np.nan_to_num(choice.expected_gain), stance.family_index) > 0
    if proposed is None:
        # A price that is not in whole cents may beat the cents beside it. It then stays, even with no confidence asked.
        is_held |= goes_further & is_slight & ~would_gain & ~np.isnan(probability)
    choice.forgone_price[is_held] = best[is_held]
    choice.forgone_probability[is_held] = np.where(would_gain & is_unsure, probability, np.nan)[is_held]
    choice.price[is_held] = least[is_held]

    # So far gains are over the least change, and a plan gives them over the current price.
    is_same, is_unknown = choice.price == current, np.isnan(current) | stance.is_distrusted
    _enter_gains(choice, doubted, current, (least != current) & can_tell & ~is_same & ~is_unknown)
    choice.expected_gain[is_unknown] = choice.gain_error[is_unknown] = choice.gain_probability[is_unknown] = np.nan
    choice.expected_gain[is_same], choice.gain_error[is_same], choice.gain_probability[is_same] = 0, 0, np.nan
    return choice


def worth_of_doubt(problem: Newsvendor, stance: Stance, prices: Floats) -> Floats:
    """What to add to the value of each price, so that a search on the model's own forecast picks as this one does."""
    if not (stance.averages_over_doubt and stance.is_judged.any()):
        return np.zeros_like(prices)
    standing = Standing.of(problem, stance.reference_price, stance.middle_price)
    doubted = under_doubt(problem, stance.reference_price, standing, stance.is_ordinary, stance.peers)
    return doubted.at(prices).best.value - problem.at(prices).best.value


def _enter_gains(choice: PriceChoice, doubted: Newsvendor, start: Floats, is_wanted: Mask) -> None:
    """Those of the chosen prices over the prices `start`."""
    if len(rows := np.flatnonzero(is_wanted)):
        gains = Gains.of(doubted.take(rows), start[rows], choice.price[rows, None])
        choice.expected_gain[rows], choice.gain_error[rows] = gains.expected[:, 0], gains.error[:, 0]
        choice.gain_probability[rows] = gains.probability[:, 0]


def _best_prices(problem: Newsvendor, stance: Stance) -> Floats:
    families, current = stance.family_index, stance.current_price
    is_alone, prices = over_families(np.add, np.ones(len(families)), families) == 1, problem.prices.low.copy()
    if is_alone.all():
        return best_prices(problem, current)
    if len(rows := np.flatnonzero(is_alone)):
        prices[rows] = best_prices(problem.take(rows), current[rows])
    if len(rows := np.flatnonzero(~is_alone & stance.has_say & problem.prices.has_choice)):
        chosen, firsts, sizes = np.unique(families[rows], return_index=True, return_counts=True)
        shared = best_shared_prices(Families(problem.take(rows), sizes), current[rows[firsts]])
        follows = np.isin(families, chosen)
        prices[follows] = shared[np.searchsorted(chosen, families[follows])]
    return prices


def _family_probability(choice: PriceChoice, stance: Stance) -> Floats:
    """For each row, the chance that the sound rows of its family gain as a whole; NaN if it has none."""
    is_sound = ~np.isnan(choice.expected_gain) & ~stance.is_distrusted
    gain, error, own = np.where(is_sound, [choice.expected_gain, choice.gain_error, choice.gain_probability], 0)
    size, total, errors, squares, of_one = (
        over_families(np.add, one, stance.family_index) for one in (1.0 * is_sound, gain, error, error**2, own)
    )
    of_several = chance_of_gain(total, error_of_sum(errors, squares, WITHIN_FAMILY))
    return np.select([size == 1, size > 1], [of_one, of_several], np.nan)
