"""Adding seeds to a comparison until every arm is decided, or the budget is spent."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from gal_det.study.ledger import Ledger
from gal_det.study.runner import Job, Runner, is_done
from gal_det.study.statistics import ArmResult

log = logging.getLogger(__name__)

Judged = dict[str, ArmResult]


@dataclass(frozen=True)
class Budget:
    first: int  # seeds before the first look
    most: float
    deadline: float  # by `time.monotonic`; no seed is begun after it, but for the first two


def more_seeds(judged: Judged) -> int | None:
    """Return about how many the open arms need; None if that cannot be told yet."""
    needs = [arm["more_seeds"] for arm in judged.values() if "verdict" in arm]
    return None if None in needs else max(need or 0 for need in needs)


def _extend(ledger: Ledger, runner: Runner, count: int, wanted: int, deadline: float) -> int:
    """Run more seeds, and return the number of seeds that are done now."""

    def waiting() -> Iterator[Job]:
        nonlocal count
        for seed in ledger.seeds(wanted)[count:]:
            jobs = [job for job in ledger.jobs(seed) if not is_done(job.cfg)]
            if jobs and count >= 2 and time.monotonic() >= deadline:
                return
            yield from jobs
            count += 1

    runner.run(waiting())
    return count


def decide(
    ledger: Ledger, runner: Runner, budget: Budget, judge: Callable[[int], Judged]
) -> tuple[int, str]:
    """Return the number of seeds, and what ended it: "decided", "max_seeds" or "minutes"."""
    count, wanted = 0, budget.first
    while True:
        wanted = int(min(wanted, budget.most))
        count = _extend(ledger, runner, count, wanted, budget.deadline)
        decided = [arm["decided"] for arm in judge(count).values() if "verdict" in arm]
        log.info("After %d seeds, %d of %d arms are decided", count, sum(decided), len(decided))
        if all(decided):
            return count, "decided"
        if count < wanted or count == budget.most:
            return count, "minutes" if count < wanted else "max_seeds"
        wanted = count + max(2, count // 10, math.ceil(runner.jobs / len(ledger.arms)))
