"""The effects of price and drivers around a moving level, from the errors of one-step forecasts.

A forecast is a smoothed level of the earlier rows times the row's effect. Slopes that minimise its loss
are learnt from changes that are quicker than the level's, so a drift is not blamed on the price.
"""

from dataclasses import dataclass, replace

import numpy as np

from fractile._records import take, where
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.borrowing import SlopePrior, slope_prior
from fractile.demand.fit.coverage import quantile_of_positive
from fractile.demand.fit.curve_posterior import curve_chances
from fractile.demand.fit.curves import CURVE_NAMES, CURVES
from fractile.demand.fit.dates.learning import Explained, LearntDates, learn_dates
from fractile.demand.fit.moving.constants import Constants
from fractile.demand.fit.moving.filling import Filling
from fractile.demand.fit.moving.lumps import find_lumpy
from fractile.demand.fit.moving.parameters import Effects, Smoothing, Track
from fractile.demand.fit.moving.rows import EXPONENTIAL, ScaledRows, capped_demand, ceilings
from fractile.demand.fit.moving.zeros import with_pauses_bridged
from fractile.demand.fit.recipe import Recipe
from fractile.demand.fit.stock_outs import impute
from fractile.demand.history.terms import PRICE
from fractile.demand.tolerances import ROUNDING, TINY
from fractile.solvers.blocks import Blocks, leading_columns
from fractile.solvers.filters import OneStep, Series, one_step

_FIRST_HALF_LIFE = 8.0
_HALF_LIFE_VOTES = 0.3
# From counts, whose variance follows their mean, to noise in proportion.
_VARIANCE_POWERS = np.array([1.5, 1.0, 2.0])
# A lone group leaves the exponential curve for one that is e^2 times as likely.
_CURVE_VOTES = np.where(np.arange(len(CURVES)) == EXPONENTIAL, 3.0, 0.4)

# The rounds in which the smoothing and the curves are chosen. Each needs slopes that are roughly right.
_SMOOTHING_ROUND, _CURVE_ROUND = 2, 4
_MAX_ROUNDS = 60
# Until a strong pattern is learnt it looks like noise, and its zeros like pauses. In these rounds the calendar is
# free of priors, and no pause is bridged.
_FREE_ROUNDS = 3
# A rival curve starts from the first one's slopes, which are near its own.
_RIVAL_STEPS = 4
# The prior goes on from the last round's, so few steps of it are enough.
_PRIOR_STEPS, _RIVAL_PRIOR_STEPS = 2, 1

# A weak prior around zero keeps slopes finite: a deviation of 1 for a standardised driver, 10 for the elasticity.
_DRIVER_PRECISION, _ELASTICITY_PRECISION = 1.0, 0.01
# Until its rows say otherwise, a standardised calendar term moves demand by about this share.
_CALENDAR_DEVIATION = 0.03
# Longer steps than these overshoot, since the loss is far from quadratic there.
_LONGEST_DRIVER_STEP, _LONGEST_ELASTICITY_STEP = 0.5, 2.0
# A group has settled when a step moves it by under a third of a standard error.
_SETTLED_SQUARED_ERRORS = 0.1
# A group's dispersion is drawn to its pool's with the weight of this many rows, against a short run of luck.
_DISPERSION_ROWS = 3
_LEAST_DISPERSION = 1e-8
# Each round of the fit goes on from the last, so a step under a lasso need not be solved to the end.
_LASSO_SWEEPS = 20


@dataclass(frozen=True)
class SlopeFit:
    effects: Effects
    smoothing: Smoothing
    track: Track
    information: Floats
    prior_precisions: Floats
    hidden_demand: Floats
    """Shape (sold-out row, slice), as in `stock_outs.Imputed`."""
    visible_level: Floats
    converged: Mask
    rose_with_price: Mask
    curve_chances: Floats
    curve_elasticities: Floats
    """This and `curve_chances` have the shape (group, curve), and are from when the curves were compared."""
    dates: LearntDates | None


@dataclass(frozen=True)
class _Step:
    """The slopes after one Newton step, with each group's log posterior there."""

    slopes: Floats
    prior: SlopePrior
    information: Blocks
    covariance: Blocks
    log_posterior: Floats
    squared_errors: Floats
    """The step's length, in standard errors."""
    rises_with_price: Mask
    """Whether the elasticity would have gone above zero, where the step stops it."""


def _newton_move(curvature: Blocks, downhill: Floats, slopes: Floats, l1: Floats) -> Floats:
    """Return each group's `m` that minimises `m' curvature m / 2 - downhill . m + l1 . |slopes + m|`."""
    if not l1.any():
        return curvature.solve(downhill)
    # Within the block, coordinate descent solves it.
    start, residual, sizes = map(curvature.within, (slopes, downhill, l1))
    moved, residual = start.copy(), residual.copy()
    for _ in range(_LASSO_SWEEPS):
        for column in range(start.shape[1]):
            bend = curvature.inner[:, column, column]
            best = _soft_threshold(bend * moved[:, column] + residual[:, column], sizes[:, column]) / bend
            residual -= curvature.inner[:, column] * (best - moved[:, column])[:, None]
            moved[:, column] = best
    # Outside the block each slope stands alone, and the lasso only shrinks it.
    shrunk = _soft_threshold(slopes + downhill / curvature.outer, l1 / curvature.outer)
    return curvature.merged(moved - start, shrunk - slopes)


def _soft_threshold(values: Floats, threshold: Floats) -> Floats:
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def _move_to_no_price_effect(curvature: Blocks, downhill: Floats, slopes: Floats, l1: Floats) -> Floats:
    """Return the step that `_newton_move` would, under the constraint that it takes the price's slope to zero."""
    downhill, inner = downhill + curvature.times(slopes * (np.arange(slopes.shape[1]) == PRICE)), curvature.inner.copy()
    inner[:, PRICE] = inner[:, :, PRICE] = 0
    inner[:, PRICE, PRICE] = 1
    move = _newton_move(replace(curvature, inner=inner), downhill, slopes, l1)
    move[:, PRICE] = -slopes[:, PRICE]
    return move


def fit_slopes(rows: ScaledRows, recipe: Recipe) -> SlopeFit:
    """Fit each group's slopes, price curve and smoothing by Newton steps on the loss of one-step forecasts."""
    search = SlopeSearch(rows, recipe)
    for round_ in range(_MAX_ROUNDS):
        settled = search.run_round(round_)
        if round_ > _CURVE_ROUND:
            # Groups that learn together stop together, and others' slowness does not move them on.
            search.is_done |= recipe.lenders.sums(1.0 * ~settled) == 0
            if search.is_done.all():
                break
    return search.result(settled | search.is_done)


class SlopeSearch:
    """The fit so far. Each method improves one part of it."""

    effect: Floats
    log_effect: Floats
    series: Series
    forecasts: OneStep
    step: _Step

    def __init__(self, rows: ScaledRows, recipe: Recipe) -> None:
        self.rows, self.recipe, self.lenders, self.constants = rows, recipe, recipe.lenders, Constants()
        # Zeros are bridged for a whole day, as when a shop closes for it or a meter's readings are late.
        self.constants = self.constants._replace(pause_rows=max(self.constants.pause_rows, recipe.periods_in_day))
        data, groups = rows.data, len(rows.shift)
        curve = EXPONENTIAL if recipe.curve is None else CURVE_NAMES.index(recipe.curve.name)
        self.effects = Effects(rows.scaling, np.full(groups, curve), np.zeros((groups, data.width)), rows.shift)
        start = (_FIRST_HALF_LIFE, _VARIANCE_POWERS[0], 1.0, np.inf, False)
        self.smoothing = Smoothing(*(np.full(groups, value) for value in start), self.constants)  # type: ignore[call-arg, arg-type]
        self.prior: SlopePrior | None = None
        self.dates: LearntDates | None = None
        # What each row's log effect has besides those of its terms and its date, as from its rivals' offers.
        self.offset: Floats | None = None
        self.price_ratio = data.x[:, PRICE].copy()
        self.filling = Filling.of_sales(rows)
        self.last_move, self.stride = np.zeros_like(self.effects.slopes), np.ones(groups)
        self.may_have_slope = rows.is_kept & rows.has_slopes[:, None]
        self.learns = rows.varies & self.may_have_slope
        # The gradient has only the columns that each row's group can learn.
        self.columns = leading_columns(self.learns)
        is_whole = self.columns.shape[1] == data.width
        self.gradient = data.x if is_whole else np.take_along_axis(data.x, self.columns[rows.group_index], axis=1)
        self.learns_column = np.take_along_axis(self.learns, self.columns, axis=1)
        # For a lumpy group, the share of its capped demand that lies in rows under its ceiling.
        self.uncut_share = np.ones(groups)
        self.lasso_sizes = recipe.penalties.l1 * data.deviations()
        is_driver = recipe.roles.is_driver
        self.weak_precisions = np.where(is_driver, _DRIVER_PRECISION, _ELASTICITY_PRECISION)
        self.calendar_precisions = np.zeros_like(self.effects.slopes)
        self.knows_patterns = False
        self.curve_chances = 1.0 * (self.effects.curve_index[:, None] == np.arange(len(CURVES)))
        self.curve_elasticities = np.zeros_like(self.curve_chances)
        self.is_done = np.zeros(groups, dtype=bool)
        self.longest_step = np.where(is_driver, _LONGEST_DRIVER_STEP, _LONGEST_ELASTICITY_STEP)

    def run_round(self, round_: int) -> Mask:
        """Make the choices that are due in this round, take a step, and mark the groups that have settled."""
        self.knows_patterns = round_ >= _FREE_ROUNDS
        self.refresh_effects()
        if round_ in (_SMOOTHING_ROUND, _CURVE_ROUND):
            self.learn_dates()
        if round_ in (0, _SMOOTHING_ROUND):
            self.choose_ceilings()
        if round_ == _SMOOTHING_ROUND:
            self.find_lumpy_groups()
            self.choose_variance_powers()
        if round_ == _FREE_ROUNDS:
            self.choose_half_lives()
        settled = self.advance(round_)
        if round_ == _CURVE_ROUND and self.recipe.curve is None:
            self.choose_curves()
        return settled

    def _price_and_drivers(self, effects: Effects) -> tuple[Floats, Floats]:
        """Return each row's clipped log factor on demand from all its terms, and its derivative in the elasticity."""
        price = effects.price_effect(self.price_ratio, self.rows.group_index)
        logs = self.log_effects(effects, self.recipe.roles.is_driver)
        logs += price.log_factor
        if self.dates:
            logs += self.dates.log_effect
        if self.offset is not None:
            logs += self.offset
        return self.smoothing.bounded(logs), price.gradient

    def log_effects(self, effects: Effects, columns: Mask) -> Floats:
        """Return the log of the factor by which the terms marked in `columns` multiply each row's demand."""
        return self.rows.data.linear(np.insert(effects.slopes * columns, 0, 0, axis=1))

    def refresh_effects(self) -> None:
        """Recompute each row's demand multiplier and price gradient from the current slopes, and renew the series."""
        self.log_effect, self.price_gradient = self._price_and_drivers(self.effects)
        self.effect = np.exp(self.log_effect)
        self._renew_series()

    @property
    def demand(self) -> Floats:
        """Return each row's demand, with stock-outs filled in and the errors of special days tempered."""
        return self.dates.tempered(self.filling.demand) if self.dates else self.filling.demand

    def learn_dates(self) -> None:
        """Learn the season and the effects of special days, given the current slopes, and renew the series."""
        if (dates := self.rows.dates) is None:
            return
        of_terms = self.log_effect - (self.dates.log_effect if self.dates else 0)
        of_calendar = self.log_effects(self.effects, self.recipe.roles.is_calendar)
        rows = Explained(
            self.rows.group_index,
            dates,
            self.filling.demand,
            self.series.demand,
            self.rows.data.y > 0,
            of_terms,
            of_calendar,
        )
        self.dates = learn_dates(rows, self.lenders, self.dates, has_season=self.recipe.has_season)
        self.refresh_effects()

    def _renew_series(self) -> None:
        """Rebuild the series that the level is smoothed from, with outliers capped and pauses bridged."""
        data, smoothing = self.rows.data, self.smoothing
        demand = capped_demand(self.demand, self.effect, smoothing, data.offsets)
        if self.knows_patterns:
            demand = with_pauses_bridged(demand, self.effect, data.offsets, self.constants)
        if smoothing.is_lumpy.any():
            volume, uncut = (data.total(np.abs(demand) * rows) + TINY for rows in (1, demand == self.demand))
            self.uncut_share = np.where(smoothing.is_lumpy, uncut / volume, 1)
        weights = np.exp(self.log_effect * data.per_row(1 - smoothing.variance_power))
        self.series = Series(
            self.gradient,
            self.price_gradient,
            self.effect,
            demand,
            self.rows.periods,
            weights,
            data.weights,
            data.offsets,
        )

    def choose_ceilings(self) -> None:
        """Set each group's cap on lone high rows from the current demand and effects, and renew the series."""
        ceiling = ceilings(replace(self.rows.data, y=self.demand), self.effect)
        self.smoothing = replace(self.smoothing, ceiling=ceiling)
        self._renew_series()

    def find_lumpy_groups(self) -> None:
        """Mark the groups where rare huge sales hold much of the volume, and cap those at a multiple of the median."""
        data = replace(self.rows.data, y=self.demand)
        if (is_lumpy := find_lumpy(data, self.effect, self.lenders, self.constants)).any():
            lump_size = self.constants.ceiling_factor * quantile_of_positive(data, data.y / self.effect, 0.5)
            ceiling = np.where(is_lumpy, lump_size, self.smoothing.ceiling)
            self.smoothing = replace(self.smoothing, ceiling=ceiling, is_lumpy=is_lumpy)
            self._renew_series()

    def choose_variance_powers(self) -> None:
        """Choose for each pool the power (1, 1.5 or 2) of a row's demand multiplier that its error variance follows."""
        data, log_effect = self.rows.data, self.log_effect
        errors = np.abs(self.series.demand - self.forecasts.levels * self.effect)
        misfits = [
            data.masses * np.log(data.mean(errors * np.exp(-power / 2 * log_effect)) + TINY)
            + power / 2 * data.total(log_effect)
            for power in _VARIANCE_POWERS
        ]
        best = self.lenders.sums(np.column_stack(misfits) * self.rows.has_slopes[:, None]).argmin(axis=1)
        self.smoothing = replace(self.smoothing, variance_power=_VARIANCE_POWERS[best])
        self._renew_series()

    def choose_half_lives(self) -> None:
        """Set each group's half-life to its posterior mean, in logarithms."""
        plain, groups = replace(self.series, x=np.empty((len(self.effect), 0))), len(self.stride)
        half_lives = self.constants.half_lives
        fits = (one_step(plain, np.full(groups, float(half_life)), self.constants) for half_life in half_lives)
        losses, dispersions = np.stack([(fit.loss, self._dispersion(fit)) for fit in fits], axis=-1)
        log_likelihoods = -losses / dispersions.min(axis=1, keepdims=True) * self.rows.has_sales[:, None]
        chances = self.lenders.posterior(log_likelihoods, np.full(len(half_lives), _HALF_LIFE_VOTES))
        self.smoothing = replace(self.smoothing, half_life=np.exp(chances @ np.log(half_lives)))

    def _dispersion(self, fit: OneStep) -> Floats:
        """Return each group's variance of one-step errors, shrunk towards its pool's."""
        data, sold_out, squares = self.rows.data, self.rows.sold_out, fit.squares
        if sold_out.any():
            # One value for a sold-out row has its mean, but not its spread.
            hidden = np.zeros(len(sold_out))
            hidden[sold_out] = self.filling.slices.var(axis=1)
            squares = squares + data.total(hidden * self.series.weights)
        own = np.maximum(squares / np.maximum(fit.mass, TINY), _LEAST_DISPERSION)
        rows = (fit.mass > 0) * self.rows.has_sales * (data.masses - 1)
        typical = np.exp(self.lenders.sums(rows * np.log(own)) / np.maximum(self.lenders.sums(rows), TINY))
        return (rows * own + _DISPERSION_ROWS * typical) / (rows + _DISPERSION_ROWS)

    def _newton(self, fit: OneStep, slopes: Floats, prior: SlopePrior | None, prior_steps: int) -> _Step:
        """Refit the pool's `prior` in `prior_steps` rounds, and take a penalised Newton step from `slopes` under it."""
        # A row cut down to a multiple of its effect moves with it, and says less of it (`benches/lumpy.py`).
        dispersion, learns = self.smoothing.dispersion, self.learns_column * self.uncut_share[:, None]
        inner = fit.information / dispersion[:, None, None] * learns[:, :, None] * learns[:, None]
        information = Blocks(self.columns, inner, np.zeros_like(slopes))
        score = information.merged(fit.score / dispersion[:, None] * learns, 0 * slopes)
        alone = slopes + information.plus_diagonal(self.weak_precisions).solve(score)
        if prior is None or self.lenders.sizes.max() > 1:
            prior = slope_prior(information, alone, self.lenders, prior, prior_steps)

        # The user's penalties are on a mean over the rows, as where the level is fixed.
        strength = np.outer(fit.mass / dispersion, self.recipe.roles.is_penalised)
        lent = prior.tolerant_precisions * (self.knows_patterns | ~self.recipe.roles.is_calendar)
        precisions = lent + self.weak_precisions + self.calendar_precisions + self.recipe.penalties.l2 * strength
        centres, l1 = lent * prior.means / precisions, self.lasso_sizes[:, None] * strength
        curvature = information.plus_diagonal(precisions)
        covariance, downhill = curvature.inverse(), score - precisions * (slopes - centres)
        move = _newton_move(curvature, downhill, slopes, l1) if l1.any() else covariance.times(downhill)
        move *= self.may_have_slope
        rises = ((slopes + move)[:, PRICE] > ROUNDING) & self.recipe.bounds_price_slope
        if rises.any():
            move[rises] = _move_to_no_price_effect(take(curvature, rises), downhill[rises], slopes[rises], l1[rises])
            move *= self.may_have_slope
        squared_errors = curvature.between(move, move)
        penalty = np.sum(precisions * (slopes - centres) ** 2 + 2 * l1 * np.abs(slopes) - np.log(precisions), axis=1)
        log_posterior = (squared_errors - penalty) / 2 - fit.loss / dispersion
        shortening = np.maximum(np.abs(move / self.longest_step).max(axis=1, keepdims=True), 1)
        target = np.where(slopes + move == 0, 0, slopes + move / shortening)
        return _Step(target, prior, information, covariance, log_posterior, squared_errors, rises)

    def advance(self, round_: int) -> Mask:
        """Take one step for the slopes and for the demand on sold-out rows, and mark the groups that have settled."""
        self.forecasts, slopes = one_step(self.series, self.smoothing.half_life, self.constants), self.effects.slopes
        dispersion = np.where(self.is_done, self.smoothing.dispersion, self._dispersion(self.forecasts))
        self.smoothing = replace(self.smoothing, dispersion=dispersion)
        step = self._newton(self.forecasts, slopes, self.prior, _PRIOR_STEPS)
        self.step = where(self.is_done, self.step, step) if self.is_done.any() else step
        if self.knows_patterns:
            self._update_calendar_prior()
        move = (self.step.slopes - slopes) * ~self.is_done[:, None]
        # A step that undoes most of the last one is swinging, and shorter ones follow.
        overlap = self.step.information.between(move, self.last_move)
        last_length = self.step.information.between(self.last_move, self.last_move)
        self.stride[overlap < -last_length / 2] /= 2
        # A slope that the lasso removes goes all the way to zero.
        self.last_move = np.where(self.step.slopes == 0, move, move * self.stride[:, None])
        self.effects, self.prior = replace(self.effects, slopes=slopes + self.last_move), self.step.prior
        if self.rows.sold_out.any():
            self._fill_stock_outs(round_)
        return (self.step.squared_errors * self.stride**2 < _SETTLED_SQUARED_ERRORS) & self.filling.settled

    def _update_calendar_prior(self) -> None:
        """Set one prior around zero for a group's calendar, as tight as its slopes are small (MacKay's update).

        Groups that learn together have their pool's prior for that, and share this one.
        """
        columns, step = self.learns & self.recipe.roles.is_calendar, self.step
        learnt = np.einsum("gij,gji->gi", step.covariance.inner, step.information.inner)
        learnt = step.information.merged(learnt, 0 * step.slopes)
        squares = np.sum(columns * step.slopes**2, axis=1) + _CALENDAR_DEVIATION**2
        precisions = (np.sum(columns * learnt, axis=1) + 1) / squares / self.lenders.sizes[self.lenders.index]
        self.calendar_precisions = columns * precisions[:, None]

    def _fill_stock_outs(self, round_: int) -> None:
        """Move unfinished groups' demand on sold-out rows a damped step towards what the current forecasts impute."""
        data, mean = self.rows.data, self.forecasts.levels * self.effect
        scale = np.sqrt(data.per_row(self.smoothing.dispersion) * mean / self.series.weights)
        sales = replace(data, y=np.minimum(data.y, self.series.demand))
        imputed = impute(sales, self.rows.sold_out, mean, scale, self.lenders)
        self.filling = self.filling.towards(imputed, self.rows, round_, moves=~self.is_done)

    def choose_curves(self) -> None:
        """Refit the slopes under each price curve, and give each group the likeliest; its pool votes on the prior."""
        steps = []
        for index in range(len(CURVES)):
            step = self.step
            for _ in range(0 if index == EXPONENTIAL else _RIVAL_STEPS):
                rival = replace(self.effects, curve_index=np.full(len(self.stride), index), slopes=step.slopes)
                logs, gradient = self._price_and_drivers(rival)
                series = replace(self.series, first=gradient, effect=np.exp(logs))
                fit = one_step(series, self.smoothing.half_life, self.constants)
                step = self._newton(fit, step.slopes, step.prior, _RIVAL_PRIOR_STEPS)
            steps.append(step)
        # The slopes are integrated out by the method of Laplace.
        marginals = [step.log_posterior + step.covariance.log_determinant() / 2 for step in steps]
        log_likelihoods = np.column_stack(marginals) * self.learns[:, [PRICE]]
        voted = self.lenders.posterior(log_likelihoods, _CURVE_VOTES)
        best: Ints = voted.argmax(axis=1)
        slopes = np.stack([step.slopes for step in steps])[best, np.arange(len(best))]
        self.effects = replace(self.effects, curve_index=best, slopes=slopes)
        self.last_move[:], self.stride[:] = 0, 1
        self.curve_chances = curve_chances(log_likelihoods, self.lenders.sums(voted) - voted + _CURVE_VOTES)
        self.curve_elasticities = np.column_stack([step.slopes[:, PRICE] for step in steps])

    def _drop_control(self) -> Floats:
        """Remove the effect of any control, and return the factor by which that raises each group's dispersion.

        What past prices foresaw is not known of later periods, so it belongs to the level and to the noise.
        """
        is_control, before = self.recipe.roles.is_control, self.smoothing.dispersion
        if not is_control.any():
            return np.ones_like(before)
        self.effects = replace(self.effects, slopes=self.effects.slopes * ~is_control)
        self.refresh_effects()
        after = np.maximum(self._dispersion(one_step(self.series, self.smoothing.half_life, self.constants)), before)
        self.smoothing = replace(self.smoothing, dispersion=after)
        return after / before

    def result(self, settled: Mask) -> SlopeFit:
        widening = self._drop_control()
        self.refresh_effects()
        offers = self.effects.price_effect(self.price_ratio, self.rows.group_index).log_factor
        offers = self.smoothing.bounded(offers + self.log_effects(self.effects, self.recipe.roles.is_offer))
        return SlopeFit(
            effects=self.effects,
            smoothing=self.smoothing,
            track=Track(self.rows.periods, self.series.demand, self.log_effect, offers, self.rows.data.offsets),
            information=self.step.information.whole() / widening[:, None, None],
            prior_precisions=self.step.prior.tolerant_precisions,
            hidden_demand=self.filling.slices,
            visible_level=self.filling.visible_level,
            converged=settled & self.rows.subset_proven,
            rose_with_price=self.step.rises_with_price,
            curve_chances=self.curve_chances,
            curve_elasticities=self.curve_elasticities,
            dates=self.dates,
        )
