"""Hard problems against the full LP: `python benches/proofs.py [--print] [--constrained]`.

It writes its table in docs/explanations/benchmarks.md. With `--print` it only prints it, as when trying another build.
With `--constrained` it prints only the row of the problems that have constraints.
"""

import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from claims import Finding, examine
from common import publish, table
from hard_constraints import constrained_problem
from hard_problems import Problem, hard_problem

SETS = {"free": (hard_problem, 20_000), "constrained": (constrained_problem, 5_000)}
HEADER = ["slopes", "problems", "false proofs", "other false claims", "infeasible answers", "crashes"]
HEADER += ["refused as infeasible", "unproven", "confirmed by the LP"]


def finding(problem_of: Callable[[int], Problem], seed: int) -> Finding:
    return examine(problem_of(seed))


def is_unproven(one: Finding) -> bool:
    return not (one.proven or one.crashed or one.refused)


def counts(findings: list[Finding]) -> list[str]:
    columns = [
        [True for _ in findings],
        [one.false and one.proven for one in findings],
        [one.false and not one.proven for one in findings],
        [one.infeasible for one in findings],
        [one.crashed for one in findings],
        [one.refused for one in findings],
        [is_unproven(one) for one in findings],
        [one.confirmed for one in findings],
    ]
    return [f"{sum(column):,}" for column in columns]


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    rows, every = [], []
    for name in ["constrained"] if "--constrained" in sys.argv else SETS:
        problem_of, count = SETS[name]
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            findings = list(pool.map(partial(finding, problem_of), range(count), chunksize=20))
        for seed, one in enumerate(findings):
            if one.false or one.infeasible or not (one.proven or one.refused):
                print(name, seed, problem_of(seed).design, one, file=sys.stderr)
        rows, every = [*rows, [name, *counts(findings)]], every + findings
    statuses = sorted({one.status for one in every if is_unproven(one)})
    text = [
        table(HEADER, rows),
        f"The unproven fits have the status {' or '.join(f'`{status}`' for status in statuses) or 'none'}. "
        f"{sum(one.on_kept_columns for one in every)} were judged without their redundant columns.",
    ]
    if len(sys.argv) > 1:
        print(*text, sep="\n\n")
    else:
        publish("benchmarks.md", "proofs", *text)
