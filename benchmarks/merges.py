"""What merges cost, through the pipeline and Postgres, on simulated patients.

python -m benchmarks.merges
"""

import time
from contextlib import ExitStack
from datetime import UTC, datetime
from random import Random
from statistics import median

from benchmarks.revisions import BETWEEN_VISITS, START, VALUES, audit_of, message
from clinicwatch.domain.roster import Merge

SHARES = 0.0, 0.01, 0.05  # of the patients, each of whom has had a duplicate id merged


def in_order_figures(patients: int = 2000, visits: int = 30, rounds: int = 45) -> None:
    """Each batch has a new visit for each patient. Audits with and without merges take turns."""
    costs: dict[float, list[float]] = {share: [] for share in SHARES}
    with ExitStack() as stack:
        logs = {
            share: stack.enter_context(audit_of(patients + patients // 20, visits))
            for share in SHARES
        }
        for share, log in logs.items():
            duplicates = range(int(share * patients))
            now = datetime.now(UTC)
            log.pipeline.merge([Merge(str(patients + n), now, str(n)) for n in duplicates])
            log.sql("ANALYZE")
        for number in range(rounds):
            at = START + (visits + number) * BETWEEN_VISITS
            messages = [message(n, f"new-{number}", at, VALUES) for n in range(patients)]
            for share in Random(number).sample(SHARES, len(SHARES)):
                began = time.perf_counter()
                assert logs[share].send(messages).batch.result.decisions["in_order"].all()
                costs[share].append(time.perf_counter() - began)
    for share in SHARES:
        ratio = median(cost / base for cost, base in zip(costs[share], costs[0], strict=True))
        each = median(costs[share]) / patients * 1e6
        print(f"{share:.0%} of the patients merged: {each:.0f} µs a visit, ratio {ratio:.2f}")


def merge_figures(visits: int = 500) -> None:
    with audit_of(1, visits) as log:
        times = (START + (number + 0.5) * BETWEEN_VISITS for number in range(visits))
        log.send([message(1, f"other-{number}", at, VALUES) for number, at in enumerate(times)])
        for words, survivor in (("merge", "0"), ("undo", None)):
            began = time.perf_counter()
            moved = log.pipeline.merge([Merge("1", datetime.now(UTC), survivor)]).moved
            print(f"{words}, moving {moved} visits: {time.perf_counter() - began:.2f} s")


if __name__ == "__main__":
    in_order_figures()
    merge_figures()
