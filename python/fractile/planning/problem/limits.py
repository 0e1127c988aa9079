"""The limits that a user can set. `orders.py`, `price_rules.py` and `shared_limits.py` apply them to rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from fractile._checks import check_count, check_number, names
from fractile.planning.problem.orders import check_service, down_to_packs, order_limit, up_to_packs
from fractile.planning.problem.values import Value, check_below, check_value

ON_PRICE = (
    "min_price",
    "max_price",
    "price_points",
    "max_change",
    "min_margin",
    "price_step",
    "price_ending",
    "same_price",
    "min_confidence",
    "price_block",
    "max_average_rise",
)
"""The limits that `keep_price` overrules."""
SHARED = ("budget", "capacity")
"""The limits on a sum over rows."""
TIES = ("same_price", "price_block")
"""The limits that give several rows one price."""
_KEYS = (*TIES, "limit_by", "supplier")
# Every point is tried for every row. This many cover 100 units of money in cents.
MAX_PRICE_POINTS = 10_000


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The limits on a plan's prices and orders, and the stock on hand.

    A limit of type "float or str" is a number, the name of a column, or an expression such as `"1.1 * price"`, in which
    `price` is the current price. An empty cell means no limit. A plan keeps to all its limits at once.

    Parameters
    ----------
    min_price : float or str, optional
        The lowest price. By default it is the lowest that the group has seen, within the default bounds (see Notes).
    max_price : float or str, optional
        The highest price. By default it is the highest that the group has seen, within the default bounds.
    price_points : sequence of float, or str, optional
        The only prices allowed, even outside the history. A column holds lists, or text such as `1.99 2.49`.
    keep_price : bool or str, default=False
        Plan only the order, at the current price: in every row, or where a yes/no column says so. It overrules all
        other limits on price.
    pack_size : float or str, optional
        The order is a multiple of this.
    min_order : float or str, optional
        The smallest order. Only a product that has stopped selling then orders nothing.
    max_order : float or str, optional
        The largest order.
    on_hand : float or str, optional
        Stock that is already paid for, which the order excludes. Below zero it counts as none.
    whole_units : bool or str, optional
        Whether orders are whole numbers. By default they are for a group whose sales all were. `pack_size` overrules
        it.
    max_change : float or str, optional
        The largest change up or down, as a share of the current price, such as 0.1.
    min_margin : float or str, optional
        The least `(price - cost) / price`, such as 0.2.
    price_step : float or str, optional
        The price is a multiple of this, such as 0.05.
    price_ending : float or str, optional
        How the price ends: 0.99 allows 0.99, 1.99 and so on, 9 allows 9, 19 and so on, and 0 allows whole prices. An
        ending below `price_step` is added to each multiple of it, so a step of 0.1 and an ending of 0.09 allow 1.09 and
        1.19.
    same_price : str or sequence of str, optional
        The rows of a period that agree in these columns get one price, each with its own order.
    min_confidence : float or str, optional
        The price stays unless a gain is at least this likely. By default it is 0.7 under `method="auto"`, and else 0.
        With 0, a price also moves on an effect that is unclear, and by less than 0.5%.
    min_service : float or str, optional
        The least chance, up to 0.999, that the order and the stock on hand meet demand. Where `max_order` is too small
        for it, the price rises until it is not; if no allowed price will do, the row has no plan. Under `Supply` it
        bounds `service_after_arrival`, and a row that cannot reach it is flagged.
    budget : float or str, optional
        The most for cost times order, summed over the rows. A negative cost adds nothing. It covers all the planned
        periods together, unless `limit_by` names the time column or there is a `holding_cost`.
    capacity : float or str, optional
        The most for `size` times stock, summed in the same way. Stock is the order plus `on_hand`, also in rows without
        a plan. Under `Supply` it is the order plus the stock that is expected at its arrival.
    size : float or str, optional
        What one unit takes of the capacity, by default 1. A row with an empty one has no plan.
    limit_by : str or sequence of str, optional
        The rows that agree in these columns have a budget and a capacity of their own, which a column can give.
    price_block : str or sequence of str, optional
        A group's rows that agree in these columns get one price across periods, as a tariff's band does, each with its
        own order. To give all its planned periods one price, name a column of `by`.
    moq : float or str, optional
        The minimum order quantity: the order is nothing, or at least this.
    min_order_value : float or str, optional
        The orders of one period and `supplier` are all nothing, or together cost at least this. Orders that fall short
        are topped up with what loses least, or put off, whichever earns more.
    supplier : str or sequence of str, optional
        The rows that agree in these columns are ordered together. By default all are.
    max_average_rise : float or str, optional
        The largest rise of the mean price, as a share, with each row weighted by its expected demand at the current
        prices. With 0, prices are rearranged but the shop gets no dearer. It holds for each set of `compete_within` in
        each period. Without those, it holds for each set of `limit_by` or for the whole plan, over all its periods
        unless stock carries over. Where the other limits leave no way to keep it, the prices stay, and are flagged.
        A row that would have nothing to sell keeps its price, and one without a current price is not counted.

    Notes
    -----
    **Default bounds.** Under `method="auto"`, a price stays within 25% of the current price or of the group's median
    recent price, and at most doubles. `min_price` replaces the lower bound, `max_price` the upper, and `max_change` or
    `price_points` both. A new price is in whole cents, unless the group's recent prices really have finer digits. The
    published methods and a model of your own have none of these rules, and a model saved by a release without them has
    only the bounds.

    **The prices seen** exclude isolated ones, which are a few rows far from all others. An offer of 40% off counts even
    if it ran once, and so does a price that was charged on eight days or more. This range and the default bounds give
    way, as little as they must, to any limit that you set.

    **Conflicts.** A limit that the current price breaks overrules `min_confidence`: the price moves to the nearest that
    is allowed, though not down to its cost, so its gain can be negative. So does a budget or a capacity that no surer
    prices fit. A row that the limits leave no price keeps its own, still gets an order, and is flagged
    `price_limits_conflict`. A product that has stopped selling keeps its price whatever the limits. If `min_order`,
    `min_service` and `on_hand` need more than a budget or a capacity, an error says by how much.

    **Shared prices.** Under `same_price` or `price_block`, or both, the price maximises the rows' total profit,
    within the prices that any of them has seen and the default bounds of all. They take the middle one of their current
    prices above cost, unless their
    total is sure enough to gain from another; one row's gain can be negative. A row with `keep_price` holds the others
    to its price if their limits allow it, and else all are flagged `price_not_shared`.

    **Prices that are chosen together.** The prices of a set of rivals, or under a `max_average_rise` that binds, all
    stay unless their total gain is as likely as `min_confidence` asks. Sets that share a price count as one.

    Examples
    --------
    >>> import fractile as fr
    >>> limits = fr.Limits(min_price=2, max_price=4, price_ending=0.99, pack_size=12)
    >>> plan = fr.plan(fr.markets.MARKETS["normal"], fr.markets.COSTS, limits=limits)
    >>> plan["price"][0], plan["order"][0]
    (2.99, 120.0)
    """

    min_price: Value | None = None
    max_price: Value | None = None
    price_points: Sequence[float] | str | None = None
    keep_price: bool | str = False
    pack_size: Value | None = None
    min_order: Value | None = field(default=None, metadata=order_limit(lambda amount, _: (amount, np.nan)))
    max_order: Value | None = field(default=None, metadata=order_limit(lambda amount, _: (np.nan, amount)))
    on_hand: Value | None = None
    whole_units: bool | str | None = None
    max_change: Value | None = None
    min_margin: Value | None = None
    price_step: Value | None = None
    price_ending: Value | None = None
    same_price: Sequence[str] | str | None = None
    min_confidence: Value | None = None
    min_service: Value | None = None
    budget: Value | None = None
    capacity: Value | None = None
    size: Value | None = None
    limit_by: Sequence[str] | str | None = None
    price_block: Sequence[str] | str | None = None
    moq: Value | None = None
    min_order_value: Value | None = None
    supplier: Sequence[str] | str | None = None
    max_average_rise: Value | None = None

    def __post_init__(self) -> None:
        for name in (one.name for one in fields(self)):
            if name not in ("price_points", "keep_price", "whole_units", *_KEYS) and getattr(self, name) is not None:
                is_positive = name in ("max_price", "pack_size", "price_step")
                check_value(
                    getattr(self, name), name, signed=name in ("on_hand", "max_average_rise"), positive=is_positive
                )
        for name in _KEYS:
            object.__setattr__(self, name, tuple(names(getattr(self, name), name)) or None)
        self._check_shares()
        self._check_shared()
        check_below(self, "min_price", "max_price", "", equal=True)
        check_below(self, "min_order", "max_order", "", equal=True)
        check_below(self, "moq", "max_order", "", equal=True)
        for name, switch in {"keep_price": self.keep_price, "whole_units": self.whole_units}.items():
            if not isinstance(switch, bool | np.bool_ | str) and (switch is not None or name == "keep_price"):
                raise ValueError(f"{name} must be True, False or the name of a column, not {switch!r}.")
        self._check_price_points()
        self._check_packs()

    def _check_shares(self) -> None:
        """Raise if min_service, min_margin or min_confidence is a number outside its range."""
        minimums = (self.min_margin, self.min_confidence, self.min_service)
        margin, confidence, service = (0 if isinstance(one, str | None) else one for one in minimums)
        check_service(service)
        if margin >= 1:
            raise ValueError(f"min_margin is a share of the price below 1, such as 0.2 for 20%, but it is {margin:g}.")
        if confidence > 1:
            raise ValueError(f"min_confidence is a chance from 0 to 1, such as 0.8 for 80%, but it is {confidence:g}.")

    def _check_shared(self) -> None:
        """Raise if size or limit_by is given without the shared limit that it describes."""
        if self.size is not None and self.capacity is None:
            raise ValueError("size is what a unit takes of a capacity, so it needs capacity.")
        if self.limit_by and self.budget is None and self.capacity is None and self.max_average_rise is None:
            raise ValueError(
                "limit_by says which rows share a limit, so it needs budget or capacity, or max_average_rise."
            )

    def _check_price_points(self) -> None:
        if isinstance(self.price_points, str | None):
            return
        points = tuple(check_number(p, "A price point", positive=True) for p in np.ravel(self.price_points).tolist())
        check_count(len(points), "The number of price_points", most=MAX_PRICE_POINTS)
        object.__setattr__(self, "price_points", points)
        low, high = (None if isinstance(end, str) else end for end in (self.min_price, self.max_price))
        if not any((low or 0) <= point <= (high or np.inf) for point in points):
            raise ValueError(f"None of the price_points lies between min_price ({low}) and max_price ({high}).")

    def _check_packs(self) -> None:
        """Raise if no whole number of packs lies from min_order to max_order."""
        match self.pack_size, self.min_order, self.max_order:
            case (int() | float()) as pack, (int() | float()) as least, (int() | float()) as most:
                if up_to_packs(np.array(least), np.array(pack)) > down_to_packs(np.array(most), np.array(pack)):
                    raise ValueError(
                        f"No multiple of pack_size ({pack:g}) lies from min_order ({least:g}) to max_order ({most:g})."
                    )


def check_limits(limits: object) -> Limits:
    if not isinstance(limits, Limits | None):
        raise ValueError(f"limits must be a Limits, not {limits!r}.")
    return limits or Limits()
