"""What a fit claims of a hard problem, beside what the full LP finds."""

import warnings
from dataclasses import dataclass

import numpy as np

import full_lp
from hard_problems import Problem

# A claim is false beyond this share of the optimum: twice the most that the checker allows for rounding coefficients.
SHARE = 2e-7
# Or, where the optimum is almost zero, beyond these shares of the response's spread and of its size.
OF_SPREAD, OF_SIZE = 1e-11, 1e-13
# The full LP confirms a fit if it comes this close to it.
CLOSE = 1e-6
SECONDS = 30


@dataclass(frozen=True)
class Finding:
    crashed: bool = False
    proven: bool = False
    false: bool = False
    """Its objective or its lower bound is wrong, whether or not it claims a proof."""
    confirmed: bool = False
    on_kept_columns: bool = False
    """It was judged without the columns that it called redundant."""
    status: str = ""
    refused: bool = False
    """It rightly raised that its constraints cannot all hold."""
    infeasible: bool = False
    """Its answer breaks a constraint, or it gave one where none can meet them."""


def examine(problem: Problem) -> Finding:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model = problem.fitted(time_limit=SECONDS)
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # A Rust panic is no Exception.
            is_refusal = isinstance(error, ValueError) and "cannot all hold" in str(error) and problem.feasible is None
            return Finding(refused=is_refusal, crashed=not is_refusal, status=repr(error))
        rounding = OF_SPREAD * np.std(problem.y) + OF_SIZE * np.abs(problem.y).mean()
        # A mixed-quantile fit shows only the mean of its nodes' coefficients, so its own objective stands for it.
        coefs = np.append(model.intercept_, model.coef_)[None]
        objective = model.objective_ if problem.kind == "mixed" else full_lp.objective(problem, coefs)
        bound, least = objective * (1 - model.gap_), full_lp.least_objective(problem)
        # Where a column is redundant only to nine digits or so, the optimum depends on which one is left out.
        kept = model.coef_ != 0
        if problem.constraints is not None:
            kept = ~np.isin(np.arange(len(kept)), model._redundant)
        on_kept = bound > least * (1 + SHARE) + rounding and not kept.all() and full_lp.spans(problem, kept)
        if on_kept:
            least = full_lp.least_objective(full_lp.with_exact_redundancy(problem, kept))
    misreported = not abs(model.objective_ - objective) <= SHARE * objective + rounding
    return Finding(
        proven=bool(model.converged_),
        false=bool(misreported or bound > least * (1 + SHARE) + rounding),
        infeasible=not full_lp.is_feasible(problem, model.coef_),
        confirmed=bool(least <= objective * (1 + CLOSE) + rounding),
        on_kept_columns=bool(on_kept),
        status=getattr(model, "status_", ""),
    )
