"""Twenty thousand hard problems against the full LP: `python benches/proofs.py [--print]`.

It writes its table in docs/explanations/benchmarks.md. With `--print` it only prints it, as when trying another build.
"""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from claims import Finding, examine
from common import publish, table
from hard_problems import design_of, hard_problem

PROBLEMS = 20_000


def finding(seed: int) -> Finding:
    return examine(hard_problem(seed))


def counts(findings: list[Finding]) -> list[str]:
    columns = [
        [True for _ in findings],
        [one.false and one.proven for one in findings],
        [one.false and not one.proven for one in findings],
        [one.crashed for one in findings],
        [not one.proven and not one.crashed for one in findings],
        [one.confirmed for one in findings],
    ]
    return [f"{sum(column):,}" for column in columns]


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        findings = list(pool.map(finding, range(PROBLEMS), chunksize=20))
    for seed, one in enumerate(findings):
        if one.false or not one.proven:
            print(seed, design_of(seed).__name__, one, file=sys.stderr)
    header = ["problems", "false proofs", "other false claims", "crashes", "unproven", "confirmed by the LP"]
    statuses = sorted({one.status for one in findings if not one.proven and not one.crashed})
    text = [
        table(header, [counts(findings)]),
        f"The unproven fits have the status {' or '.join(f'`{status}`' for status in statuses) or 'none'}. "
        f"{sum(one.on_kept_columns for one in findings)} were judged without their redundant columns.",
    ]
    if "--print" in sys.argv:
        print(*text, sep="\n\n")
    else:
        publish("benchmarks.md", "proofs", *text)
