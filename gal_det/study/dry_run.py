"""`compare --dry-run`: what a whole comparison will cost."""

import logging
import math
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from tabulate import tabulate

from gal_det.data.reading.text import read_json
from gal_det.engine.launch import Cluster, launch
from gal_det.engine.world import World
from gal_det.errors import printable, unlogged
from gal_det.files import write_json
from gal_det.runs import dry_run
from gal_det.runs.dry_run import Estimate, in_bytes, in_time
from gal_det.runs.setup import RunOptions
from gal_det.study.reuse import Reuse
from gal_det.study.runner import Job

log = logging.getLogger(__name__)


def _note_estimate(job: Job, reuse: Reuse, path: Path, world: World) -> None:
    with unlogged():
        found = dry_run.estimate(job.cfg, world, RunOptions(report=False, supplies=reuse))[1]
    if world.is_main:
        write_json(path, found._asdict())


def _estimate(job: Job, processes: int, reuse: Reuse) -> Estimate:
    log.info("Timing %s", job.label)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "estimate.json")
        work = partial(_note_estimate, job, reuse if processes == 1 else Reuse(), path)
        launch(work, Cluster(processes), job.cfg.MODEL.DEVICE)
        return Estimate(**read_json(path))


def tell_cost(
    of_one_seed: Sequence[Job], seeds: int, at_once: int, processes: int, reuse: Reuse, output: Path
) -> None:
    """Time each arm's run. Runs of one process share their start."""
    found = [_estimate(job, processes, reuse) for job in of_one_seed]
    starts = [each.starting_seconds for each in found]
    runs = [each.seconds + (processes > 1) * each.starting_seconds for each in found]
    rows = [
        (
            printable(job.label.rpartition(",")[0]),
            f"{each.step_seconds:.3g}",
            f"{each.gal_share:.2%}",
            dry_run.memory_in_words(each),
            in_time(seconds),
        )
        for job, each, seconds in zip(of_one_seed, found, runs, strict=True)
    ]
    header = "arm", "s a step", "GAL's share", "peak memory so far", "a run"
    count = seeds * len(found)
    seconds = math.ceil(count / at_once) * sum(runs) / len(runs) + (processes == 1) * max(starts)
    has_margin = bool(of_one_seed[0].cfg.COMPARE.MARGIN)
    kept = (1 if has_margin else seeds) * sum(each.weights_bytes for each in found)
    disk = kept + at_once * max(x.most_checkpoints * x.checkpoint_bytes for x in found)
    more = f" Each further seed adds {in_time(sum(runs) / at_once)}." if has_margin else ""
    log.info(
        "\n%s\n\nThe %d runs take %s, %d at a time.%s They need %s of disk, and keep %s."
        "\nThis was a dry run, so nothing was written.",
        *(tabulate(rows, header, disable_numparse=True), count, in_time(seconds), at_once, more),
        *(in_bytes(disk), in_bytes(kept)),
    )
    dry_run.warn_of_full_disk(output, disk)
