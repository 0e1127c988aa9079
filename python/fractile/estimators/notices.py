"""The text of warnings about redundant columns, and about fits that stopped before they converged."""

from collections.abc import Collection, Sequence

import numpy as np

from fractile._checks import quoted
from fractile.solvers.problem import Settings, Solution
from fractile.solvers.subset import DEFAULT_TIME_LIMIT


def redundant_column_warnings(
    solution: Solution, names: Sequence[str], settings: Settings, has_intercept: bool, rows: int
) -> list[str]:
    """Return warnings that name the redundant and the nearly redundant columns of a fit to `rows` rows."""
    if settings.penalised and len(names) + has_intercept > rows:
        # Any columns beyond the number of rows are redundant, and the penalty is there to choose among them.
        return []
    messages = []
    if len(solution.redundant):
        listed = quoted(names[j] for j in solution.redundant)
        outcome = "The penalty shares out their slopes" if settings.penalised else "Their slopes are zero"
        if settings.constraints is not None and not settings.penalised and solution.coef[1 + solution.redundant].any():
            outcome = "Their slopes are arbitrary, except as far as the constraints decide them"
        others = "the intercept and other columns" if has_intercept else "other columns"
        messages.append(f"Redundant columns, which {others} determine: {listed}. {outcome}.")
    if len(solution.nearly_redundant):
        listed = quoted(names[j] for j in solution.nearly_redundant)
        messages.append(
            f"Nearly redundant columns, which other columns determine to six digits or more: {listed}. They are in "
            "the fit, with slopes that are large and say little. Leave them out, or centre powers before taking them."
        )
    return messages


def convergence_warning(
    estimator: str, solutions: Sequence[Solution], settings: Settings, options: Collection[str]
) -> str:
    """Return the warning that says why a fit did not converge and what to do.

    `estimator` is the name of the class, and `options` are the names of its parameters.
    """
    short = [solution for solution in solutions if not solution.converged]
    gaps = [solution.gap for solution in short if np.isfinite(solution.gap)]
    if "time_limit" not in options:
        out_of_time = f"The search for the best columns ran its {DEFAULT_TIME_LIMIT:g} seconds. Offer it fewer columns."
    else:
        out_of_time = f"It reached time_limit={settings.time_limit or DEFAULT_TIME_LIMIT:g} seconds. Raise time_limit."
    reasons = {
        "max_iter": f"It reached max_iter={settings.max_iter}. Raise max_iter.",
        "time_limit": out_of_time,
        "stalled": (
            "Rounding error stalled it, so more steps or time would not help. Centre and scale the columns, leave "
            "out nearly collinear ones, look for wild values and weights, or raise tol."
        ),
    }
    statuses = {solution.status for solution in short}
    sentences = [f"{estimator} stopped before it converged."]
    sentences += [f"Its relative gap is {max(gaps):.2g}."] if gaps else []
    return " ".join(sentences + [reason for status, reason in reasons.items() if status in statuses])


def solver_fallback_warnings(solver: str, levels: float | Sequence[float], solutions: Sequence[Solution]) -> list[str]:
    """Return a warning if the default solver had to finish any level in place of the requested `solver`."""
    fits = zip(np.atleast_1d(levels), solutions, strict=True)
    if not (helped := [f"{level:g}" for level, solution in fits if solution.solver != solver]):
        return []
    return [
        f'solver="{solver}" stopped short of the optimum at level {", ".join(helped)}, and the default solver went on '
        "from its slopes. So the time of this fit is not that of either solver alone."
    ]
