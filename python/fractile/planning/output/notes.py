"""Each flag's stable code, for scripts, and its note: what was found, and what to do about it.

To add a flag, give it a note here, and run docs/generate.py. Then raise it in `flags.py`, or in
`demand/predict/flags.py` if it does not depend on the decision.
"""

NOTES = {
    "receipt_lines": "The history is receipt lines, so this is one customer's order. Total them with --per day.",
    "not_in_list": "A list that was joined to the sales has no row for this group. Add one.",
    "no_history": "This group has no usable history, so it has no plan. Order by hand, or borrow with --pool.",
    "invalid_costs": (
        "No plan: a cost is missing, or salvage is not below cost, or emergency cost is not above it. Correct that."
    ),
    "invalid_limits": "No plan: no price or no order meets this row's limits. Correct or relax them.",
    "other_period_invalid": "No plan: its stock is tied to another period of its group, which has none. Correct that.",
    "price_limits_conflict": "The limits leave no price, so the current one is kept. Relax one of them.",
    "average_rise_exceeded": "max_average_rise is not met, since other limits need higher prices. Relax one of them.",
    "service_not_met": "min_service is not met by any allowed order. Raise any max_order, or accept running out.",
    "below_supplier_minimum": (
        "This supplier's order is below min_order_value, and the other limits let it be neither topped up nor put off. "
        "Relax one of them."
    ),
    "no_lead_time": "The lead time is missing, so the order is taken to arrive at once. Give it.",
    "order_overdue": "An open order is overdue, and is taken to arrive now. Ask the supplier, or remove it if it came.",
    "stock_expired": "Some of the stock is past its last period of sale, and counts as waste. Take it off the shelf.",
    "negative_stock": "The stock on hand is below zero, and is taken as none. Count it.",
    "overstock": (
        "Far more is on hand than will sell, and the rest is taken to be thrown away or salvaged. "
        "Check the count, and then mark it down or move it; if it keeps, plan more periods with holding_cost."
    ),
    "season_may_return": (
        "This group has stopped selling, but it sold at this time last year. Nothing is ordered, since it has had only "
        "one such season. If it is to be sold again, order by hand."
    ),
    "season_returning": (
        "This group is out of season now, but it sold at this time in both of the last two years, so it is planned. "
        "Check that it is to be sold again, and compare the order with last year's sales."
    ),
    "event_only": (
        "This group sells next to nothing except on such days, which no factor on an ordinary day describes. "
        "Order by hand, from what it sold on the last ones."
    ),
    "new_group": "This group has no history, so it is planned as an average of its pool. Check the order by hand.",
    "too_few_rows": "There are too few rows or sales to learn from, so the order is rough. Check it by hand.",
    "price_never_changed": "The price never changed, so this group's own history cannot show its effect. Try another.",
    "demand_outlier": "One row holds most of this group's demand, or is a huge return. Correct it if it is a mistake.",
    "no_shelf_price": (
        "The price differs from line to line, as for goods sold by weight. "
        "To have it planned, give the weight as the quantity."
    ),
    "isolated_price": "A past price is far from all the others, and may sway the fit. Correct it if it is a mistake.",
    "demand_rises_with_price": (
        "Demand rose with price, so price probably followed demand. "
        "Trust no new price until you add what drove both as a driver, or vary the price on purpose."
    ),
    "weak_instruments": (
        "The instruments explain too little of this group's price to show its effect. "
        "A new price can rest only on other groups. Find a stronger instrument, or vary the price on purpose."
    ),
    "instrument_advised": (
        "The price changes that the cost caused show another elasticity than the rest, so prices may have followed "
        "demand. Before you trust a new price, name the cost in instruments (--instruments)."
    ),
    "price_not_shared": (
        "same_price or price_block is not met: one of the prices is kept, and the others cannot match it. "
        "Free that price, or relax the others' limits."
    ),
    "not_converged": "The fit did not converge. Check the order by hand, and try fewer drivers or more history.",
    "cost_above_price": (
        "The cost is at or above the price, and no higher price is both allowed and well founded. "
        "Check the cost, or set the price with min_price; to stock it at a loss, give goodwill or min_service."
    ),
    "far_from_recent_trend": (
        "The order is far from recent sales, mainly because demand has just moved. "
        "Check that the latest sales are right, and that the change will last."
    ),
    "far_from_recent_day": (
        "The order is far from recent sales, mainly for this period's calendar or drivers. "
        "Check that the drivers are those of the planned period."
    ),
    "far_from_recent_price": (
        "The order is far from recent sales, mainly because those were at other prices. "
        "Check that this is the price that will be charged, and if not, give that in the upcoming rows."
    ),
    "far_from_recent_costs": (
        "The order is far from recent sales, mainly for what waste and running out cost. "
        "Check the cost and the salvage, and give goodwill or min_service if an empty shelf costs more than the margin."
    ),
    "far_from_recent_limits": (
        "The order is far from recent sales, mainly because of its pack size or limits. Check that those are right."
    ),
    "new_event": (
        "The history has no sales on such a holiday or event, so its effect is that of those that had some, with a "
        "wider spread. Check the order by hand, and that the shop is open."
    ),
    "holidays_unknown": "The model's calendar ends before this period, which is taken as ordinary. Fit it again.",
    "closed": "The shop has been closed on this day before, so nothing is ordered. If it is to open, order by hand.",
    "season_over": "This period is after season_end, so nothing is ordered or sold.",
    "inactive": "This group has stopped selling, so nothing is ordered. If it is to be sold again, order by hand.",
    "price_effect_unclear": "The effect of price is too weak to tell from noise. Vary it on purpose to learn more.",
    "price_varied_little": "The price has varied too little to learn its effect from. Try another.",
    "price_outside_history": (
        "The price is outside those that this group has seen, so its demand is a guess. Check the price and the order."
    ),
    "driver_outside_history": "A driver is far outside what this group has seen. Check its value, and the order.",
    "unseen_category": "A category is new to this group, and is taken as average. Check its spelling, and the order.",
    "missing_driver": "A driver is missing, and is taken as average. Give its value in the upcoming rows.",
    "missing_lag": "An earlier period that a lag needs is missing, and is taken as average. Add it to the history.",
    "often_sold_out": "Stock-outs hide demand at this service level, so the order may be too low. Try stocking more.",
    "level_beyond_history": (
        "The history is too short to show demand at this service level, so the order may be too low. "
        "Add history, or a margin of your own."
    ),
    "price_at_limit": "The best price is at a limit. To go beyond it, give min_price or max_price, or relax a limit.",
    "order_at_limit": "The order is at its smallest or largest allowed size. Relax that limit if you can.",
    "topped_up": "This supplier's order is topped up to min_order_value, which earns more than putting it off.",
    "put_off": "This supplier's order is put off, which earns more than any allowed way to reach min_order_value.",
    "resamples_failed": "Some resamples failed, and the intervals leave them out. Take the intervals as too narrow.",
}
"""The gravest come first."""
ABOUT_PRICE_ONLY = (
    "price_never_changed",
    "no_shelf_price",
    "isolated_price",
    "demand_rises_with_price",
    "weak_instruments",
    "instrument_advised",
    "price_effect_unclear",
    "price_varied_little",
)
"""The flags that cast doubt on a new price, and none on an order at the current one."""
AT_LIMIT = ("price_at_limit", "order_at_limit", "topped_up", "put_off")
"""The flags that only say that a limit has done its work."""
KEPT = "The price is kept, since a gain from changing it is not as sure as min_confidence asks."
BARELY_MOVED = "The price moves only as far as its limits need, since more is not as sure as min_confidence asks."
"""Either starts a note that has no flag, since such a row is not in doubt."""
