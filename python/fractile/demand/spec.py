"""What a user asks of a demand model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from fractile._checks import check_choice, check_count, check_number

CALENDAR = ("hour", "weekday", "season", "trend", "length")
BASELINES = ("auto", "moving", "fixed")
# Ten years of hours: any real lag, and far from overflowing a count of periods.
MAX_LAG = 100_000


@dataclass(frozen=True, kw_only=True)
class Mix:
    """A method for `DemandModel` that names an estimator for each of the three statistics that a plan needs.

    Parameters
    ----------
    mean : {"glr", "mqr", "sqr"}, default="glr"
        The location-scale model, or mixed-quantile or superquantile regression at level 0. `"sqr"` is biased where the
        spread of demand varies.
    quantile : {"qr", "glr"}, default="qr"
        Quantile regression, or the quantiles of the location-scale model's residuals.
    superquantile : {"sqr", "mqr", "shortfall", "glr"}, default="sqr"
        Superquantile, mixed-quantile or shortfall regression, or the location-scale model's residuals. `"mqr"` shares
        the slopes of the terms outside `spread` among its nodes, and then takes 8 Gauss-Legendre nodes for each level
        in place of midpoints 0.01 apart.

    Examples
    --------
    >>> import fractile as fr
    >>> model = fr.DemandModel(demand="demand", price="price", method=fr.Mix(mean="mqr", superquantile="mqr"))
    >>> model.fit(fr.markets.MARKETS["g2"].sample(100)).summary()["converged"].to_list()
    [True]
    """

    mean: str = "glr"
    quantile: str = "qr"
    superquantile: str = "sqr"

    def __post_init__(self) -> None:
        check_choice(self.mean, "mean", ("glr", "mqr", "sqr"))
        check_choice(self.quantile, "quantile", ("glr", "qr"))
        check_choice(self.superquantile, "superquantile", ("glr", "mqr", "sqr", "shortfall"))


@dataclass(frozen=True)
class Spec:
    """`DemandModel`'s options, checked. `fit/` checks `method` and `form` against its own tables."""

    demand: str
    price: str
    drivers: list[str]
    spread: list[str] | None
    categorical: list[str]
    by: list[str]
    pool: list[str] | None
    """None for no pooling; empty for one pool of all groups."""
    time: str | None
    lags: dict[str, list[int]]
    calendar: list[str]
    sold_out: str | None
    method: str | Mix
    form: str
    l1: float | str
    l2: float | str
    max_features: int | None
    strictly_alone: bool = False
    """From `pool=False`: groups do not even sway each other's choice of curve."""
    baseline: str = "auto"
    automatic_calendar: bool = False
    """Whether `calendar` was not given. A history's own `Spec` then lists there the terms that were chosen for it."""
    curves: dict[str, list[float]] = field(default_factory=dict)
    """In a history's own `Spec`, the knots of each driver that was found to have a curved effect."""
    holidays: str | None = None
    events: pl.DataFrame | None = field(default=None, compare=False)
    instruments: list[str] = field(default_factory=list)
    compete_within: list[str] | None = None
    """None where no groups compete; empty where all do."""

    def __post_init__(self) -> None:
        for term in self.calendar:
            check_choice(term, "calendar", CALENDAR)
        for name in ("l1", "l2"):
            if getattr(self, name) != "cv":
                check_number(getattr(self, name), f'{name}, unless it is "cv",')
        if self.max_features is not None:
            check_count(self.max_features, "max_features")
        if self.time is None and (self.lags or self.calendar):
            raise ValueError("Lags and calendar terms need a time column. Name it with time= (--time).")
        if self.time is None and self.has_events:
            raise ValueError("Holidays and events need a time column. Name it with time= (--time).")
        if check_choice(self.baseline, "baseline", BASELINES) == "moving" and self.time is None:
            raise ValueError("A moving baseline needs a time column. Name it with time= (--time).")
        if self.pool is not None and not self.by:
            raise ValueError("Pooling shares between groups, so it needs by= (--by).")
        if self.compete_within is not None and not self.by:
            raise ValueError("Only groups can compete, so compete_within needs by= (--by), such as the product.")
        if self.compete_within is not None and self.time is None:
            raise ValueError(
                "Groups compete within a period, so compete_within needs a time column. Name it with time= (--time)."
            )
        if both := [name for name in self.instruments if name in self.given_terms]:
            raise ValueError(
                f'"{both[0]}" is both a driver and an instrument. An instrument moves the price but not demand, so '
                "choose one of the two."
            )
        roles = [self.demand, self.price, *self.by, *filter(None, [self.time, self.sold_out])]
        if repeated := [name for name in roles if roles.count(name) > 1]:
            raise ValueError(f'Column "{repeated[0]}" has two roles among demand, price, by, time and sold_out.')

    @property
    def has_events(self) -> bool:
        """Return whether public holidays or the user's own events were given."""
        return self.holidays is not None or self.events is not None

    @property
    def borrows_unasked(self) -> bool:
        """Return whether similar groups share estimates by default: the method is "auto" and `pool` was not given."""
        return self.method == "auto" and self.pool is None and not self.strictly_alone

    @property
    def labels(self) -> list[str]:
        """Return the columns that name a group, its pool, and the set in which it competes."""
        return list(dict.fromkeys([*self.by, *(self.pool or []), *(self.compete_within or [])]))

    @property
    def named_columns(self) -> list[str]:
        """Return the demand, price, label, lagged, time and sold-out columns, as far as they are given."""
        named = [self.demand, self.price, *self.labels, *self.lags, self.time, self.sold_out]
        return [name for name in named if name]

    @property
    def given_terms(self) -> list[str]:
        """Return the terms listed in the options `drivers`, `spread` and `categorical`."""
        return [*self.drivers, *(self.spread or []), *self.categorical]

    @property
    def never_continued(self) -> list[str | None]:
        """Return the columns of outcomes, time and keys, in which no daily or weekly pattern is sought."""
        return [self.demand, self.sold_out, self.time, *self.by]

    def spread_terms(self, mean_terms: list[str]) -> list[str]:
        """Return the terms of demand's spread: `spread` if given, else `mean_terms` for "auto", else the price."""
        if self.spread is not None:
            return self.spread
        return mean_terms if self.method == "auto" else [self.price]


def lag_lists(lags: Mapping[str, int | Sequence[int]] | None) -> dict[str, list[int]]:
    """Check the option `lags`, and return a sorted list of lags for each column."""
    if not isinstance(lags, Mapping | None):
        raise ValueError(f'lags must look like {{"units": [1, 7]}}, not {lags!r}.')
    listed = {name: steps if isinstance(steps, Sequence) else [steps] for name, steps in (lags or {}).items()}
    return {
        name: sorted({check_count(step, f'A lag of "{name}"', most=MAX_LAG) for step in steps})
        for name, steps in listed.items()
        if len(steps)
    }
