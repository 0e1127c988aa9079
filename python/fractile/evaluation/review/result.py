"""A review's tables, and its remarks on bias and on what could not be reviewed."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
from scipy import special

from fractile._checks import quoted
from fractile._types import Floats, Mask
from fractile.evaluation.review.matching import OldPlan, Outcomes
from fractile.evaluation.review.scoring import USUAL_SHARE, Scores
from fractile.tables.frames import beside
from fractile.tables.totals.account import counted

MISSES = ("above", "below")
"""The findings of the rows that missed by more than chance."""
# A till's mean price moves a little with discounts, so only a larger change is another price.
_OTHER_PRICE = 0.05
# Of this many expected sales, chance leaves none less than once in a million times.
_SURE_SALES = 14
# A write-off is named if it is over this share of the profits. Less may be the error of working it out.
_NOTABLE_WRITE_OFF = 0.05


@dataclass(frozen=True)
class Review:
    """`summary` has what was promised and achieved, `rows` each planned row, and `remarks` what to make of them."""

    summary: pl.DataFrame
    rows: pl.DataFrame
    remarks: list[str]

    @classmethod
    def of(cls, plan: OldPlan, outcomes: Outcomes, scores: Scores, shown: list[pl.Series]) -> Self:
        """Lay the scores out, with the `shown` columns after the keys."""
        sold, expected = outcomes.sold, scores.expected
        findings = {
            "not_ended": ~outcomes.has_ended,
            "no_sales": np.isnan(sold),
            "no_plan": ~scores.is_reviewed,
            "above": sold > expected.high,
            "sold_out": scores.is_sold_out,
            "below": sold < expected.low,
        }
        rows = pl.DataFrame(
            {
                "price": plan.numbers("price"),
                "price_charged": outcomes.price,
                "order": plan.numbers("order"),
                "stock": scores.stock,
                "expected_demand": plan.numbers("expected_demand"),
                "sold": sold,
                "usual_low": expected.low,
                "usual_high": expected.high,
                "in_stock_probability": plan.numbers("in_stock_probability"),
                "in_stock": pl.Series(
                    np.where(scores.is_sold_out & (scores.service > 0), np.nan, scores.service), nan_to_null=True
                ).cast(pl.Boolean),
                "left_over": scores.left_over,
                "shortage": np.where(scores.is_sold_out, np.nan, np.maximum(sold - scores.stock, 0)),
                "expected_profit": plan.numbers("expected_profit"),
                "profit": scores.profit,
                "finding": np.select(list(findings.values()), list(findings), ""),
            }
        ).fill_nan(None)
        rows = beside(pl.DataFrame([*plan.keys, *shown]), rows)
        remarks = [*_about_bias(scores), *_about_misses(rows, scores), *_about_stock(plan, outcomes, scores)]
        return cls(
            _summary(plan, scores), rows, [*_about_unreviewed(rows), *_about_silent_shops(plan, scores), *remarks]
        )

    @property
    def misses(self) -> pl.DataFrame:
        """The rows that missed by more than chance, the furthest beyond their usual range first."""
        excess = pl.max_horizontal(pl.col("sold") - pl.col("usual_high"), pl.col("usual_low") - pl.col("sold"))
        return self.rows.filter(pl.col("finding").is_in(MISSES)).sort(excess, descending=True, maintain_order=True)


def _summary(plan: OldPlan, scores: Scores) -> pl.DataFrame:
    """Return each measure's promised and achieved value, over the rows that have both."""
    is_decided, leftover = ~np.isnan(scores.stock), scores.expected.leftover
    measures: dict[str, tuple[Floats, Floats, Mask]] = {
        "service": (plan.numbers("in_stock_probability"), scores.service, is_decided),
        "waste": (leftover, scores.left_over, is_decided & scores.is_discarded),
        "carried over": (leftover, scores.left_over, is_decided & ~scores.is_discarded),
        "profit": (plan.numbers("expected_profit"), scores.profit, is_decided),
        "demand": (plan.numbers("expected_demand"), scores.demand, scores.is_reviewed),
    }
    lines = []
    for name, (promised, achieved, applies) in measures.items():
        if (known := applies & ~np.isnan(promised + achieved)).any():
            total = np.mean if name == "service" else np.sum
            lines.append((name, float(total(promised[known])), float(total(achieved[known])), int(known.sum())))
    return pl.DataFrame(lines, schema={"measure": str, "promised": float, "achieved": float, "rows": int}, orient="row")


def _about_unreviewed(rows: pl.DataFrame) -> list[str]:
    """Return a sentence for each reason why some rows are not reviewed."""
    reasons = {
        "not_ended": "their period has not ended, or its sales are not yet all in the exports",
        "no_sales": "the sales have no row for them, as when a shop was closed or an export is missing",
        "no_plan": "they had no plan",
    }
    counts = {reason: (rows["finding"] == finding).sum() for finding, reason in reasons.items()}
    return [
        f"{count:,} of {len(rows):,} planned rows are not reviewed: {reason}."
        for reason, count in counts.items()
        if count
    ]


def _about_silent_shops(plan: OldPlan, scores: Scores) -> list[str]:
    """Return a sentence for a value of a key, such as a store, whose rows were expected to sell, and none did."""
    for key in plan.keys[:, :-1] if plan.keys.width > 2 else ():
        rows = (
            pl.DataFrame({"label": key, "sold": scores.demand, "mean": scores.expected.mean})
            .fill_nan(None)
            .drop_nulls()
        )
        sums = rows.group_by("label", maintain_order=True).agg(pl.sum("sold", "mean"), pl.len())
        if len(silent := sums.filter(pl.col("sold") == 0, pl.col("len") > 1, pl.col("mean") > _SURE_SALES)):
            return [
                f"Nothing at all was sold for {key.name} {quoted(silent['label'], 4)}, which counts here as no demand. "
                "If a shop was closed or its export is missing, name its column with --shop."
            ]
    return []


def _about_bias(scores: Scores) -> list[str]:
    """Return a sentence on whether demand in all was further from the forecast than its rows' own chance explains."""
    known = ~np.isnan(scores.demand + scores.expected.mean + scores.expected.variance)
    if not (forecast := scores.expected.mean[known].sum()) > 0:
        return []
    bias = scores.demand[known].sum() / forecast - 1
    reach = special.ndtri((1 + USUAL_SHARE) / 2) * np.sqrt(scores.expected.variance[known].sum()) / forecast
    found = f"Demand in all was {abs(bias):.0%} {'above' if bias > 0 else 'below'} the forecast at the prices charged"
    if abs(bias) <= reach:
        return [f"No bias shows. {found}, and chance explains up to {reach:.0%}."]
    return [
        f"The forecast was biased {'low' if bias > 0 else 'high'}. {found}, where the rows' own chance explains "
        f"{reach:.0%}. Weather or an event moves all rows at once, so look for a lasting cause only if this recurs."
    ]


def _about_misses(rows: pl.DataFrame, scores: Scores) -> list[str]:
    """Return a sentence that counts the rows outside their usual range, beside how many chance would put there."""
    if not (judged := int(np.sum(~np.isnan(scores.expected.high)))):
        return []
    if not (count := rows["finding"].is_in(MISSES).sum()):
        return ["No row missed its forecast by more than chance."]
    return [
        f"{count:,} of {judged:,} rows missed by more than chance: they sold outside the range that holds "
        f"{USUAL_SHARE:.0%} of demand. Even with a right forecast, about {judged * (1 - USUAL_SHARE):,.1f} would."
    ]


def _about_stock(plan: OldPlan, outcomes: Outcomes, scores: Scores) -> list[str]:
    """Return the caveats on stock-outs, on prices that were not the plan's, and on goods that keep."""
    remarks, is_decided = [], ~np.isnan(scores.stock)
    if count := int(scores.is_sold_out.sum()):
        how = (
            "sold out"
            if outcomes.is_marked_sold_out is not None
            else "sold exactly the planned stock, and so seem sold out"
        )
        remarks.append(
            f"{counted(count, 'row')} {how}. Those stock-outs hide the demand, which may have been higher. The service "
            "and the demand are estimated for them, from the forecast; the other figures count only what was sold."
        )
    if count := int(np.sum(scores.is_reviewed & (np.abs(outcomes.price / plan.numbers("price") - 1) > _OTHER_PRICE))):
        remarks.append(
            f"{counted(count, 'row')} sold at another price than planned. The bias and the misses allow for that, "
            "but the promises were for the plan's prices."
        )
    if (is_decided & ~scores.is_discarded).any():
        remarks.append(
            "These goods keep, so their waste is not known yet: what was left is carried over, and the profit leaves "
            "out any that expired."
            + " An order that arrives later is judged in the review of that period."
            * bool((is_decided & ~plan.arrives_at_once).any())
        )
    if (write_off := np.nansum(scores.write_off)) > _NOTABLE_WRITE_OFF * np.nansum(np.abs(scores.profit)):
        remarks.append(
            f"The promised profit allows about {write_off:,.2f} for goods that expire, and the achieved does not."
        )
    if count := int(np.sum(scores.is_reviewed & ~is_decided)):
        remarks.append(f"{counted(count, 'row')} of later periods had no decided stock, and count only towards demand.")
    return remarks
