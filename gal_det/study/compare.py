"""A comparison, from its config to `compare.json` and `report.html`."""

import logging
import math
import tempfile
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from fvcore.common.config import CfgNode

from gal_det import migrations
from gal_det.builders.build import adapter_for
from gal_det.checkpoint.needs import with_pretrained
from gal_det.config.layers import Layer, flatten, layered
from gal_det.config.stored import as_plain
from gal_det.data.images.model_labels import caveat
from gal_det.data.reading.text import read_yaml
from gal_det.data.splits.sources import Splits
from gal_det.engine.folder import PLAN
from gal_det.engine.hardware import choose_device, share_cores
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.files import write_json, write_text
from gal_det.memory import naming_lack_of_memory
from gal_det.migrations import is_stored
from gal_det.ownership import RECORD, adopt
from gal_det.plan.context import Machine
from gal_det.plan.planner import plan_run, with_levels
from gal_det.runs.request import check_positive
from gal_det.runs.resume import as_earlier
from gal_det.runs.setup import named_start
from gal_det.study import page, sequential, summary
from gal_det.study.arms import build_arms
from gal_det.study.deciding import Budget, Judged, decide, more_seeds
from gal_det.study.dry_run import tell_cost
from gal_det.study.ledger import Ledger
from gal_det.study.reuse import Reuse
from gal_det.study.runner import Runner
from gal_det.study.statistics import Comparison, judge, summarise

log = logging.getLogger(__name__)

_USUAL_MOST_SEEDS = 100


def with_flags(
    cfg: CfgNode,
    seeds: int | None,
    arms: Sequence[str],
    sweeps: Sequence[str],
    *limits: float | None,
) -> CfgNode:
    """Add the flags to the config. The `limits` are the margin, the most seeds and the minutes."""
    keys: dict[str, object] = {}
    for flag, value in zip(("margin", "max-seeds", "minutes"), limits, strict=True):
        if value is not None:
            check_positive(flag, value)
            keys[flag.replace("-", "_").upper()] = value
    if seeds is not None:
        check_positive("seeds", seeds)
        keys["SEEDS"] = seeds
    for key, more in (("ARMS", arms), ("SWEEPS", sweeps)):
        keys[key] = (*cfg.COMPARE[key], *([more] if isinstance(more, str) else more))
    return layered(cfg, Layer.USER, flatten(keys, "COMPARE."))


def _settled(cfg: CfgNode, output: Path, processes: int, reuse: Reuse) -> tuple[CfgNode, Splits]:
    """Settle one plan for all arms and seeds: that of the runs so far, or else a new one, which
    leaves alone the keys that the arms vary. Each run follows its own weights."""
    cfg = layered(cfg, Layer.USER, {"SOLVER.EARLY_DECAY": False})  # all get the same length
    if cfg.PLAN.ENABLED:
        varied = [key for arm in build_arms(cfg) for key in arm.overrides]
        cfg = layered(cfg, Layer.USER, {"PLAN.KEEP": [*dict.fromkeys([*cfg.PLAN.KEEP, *varied])]})
    weights = None
    world = World(choose_device(cfg.MODEL.DEVICE, 0, processes))
    if earlier := sorted(output.glob("runs/baseline/seed_*/config.yaml")):
        stored = read_yaml(earlier[0])
        if not (isinstance(stored, dict) and is_stored(flatten(stored))):
            raise UserError(f"{earlier[0]} is not a run's config. Choose another --output.")
        cfg = as_earlier(cfg, stored, of_weights=migrations.shared_its_pixel_scale(stored))
        with suppress(UserError):  # a finished study needs them no more
            weights = named_start(cfg, reuse)[1]
        return cfg, reuse.splits(cfg, weights, world)
    if cfg.PLAN.MINUTES and processes > 1:
        raise UserError("PLAN.MINUTES times one process. For a comparison, set SOLVER.MAX_ITER.")
    cfg, weights = named_start(cfg, reuse)
    splits = reuse.splits(cfg, weights, world)  # here first, so that its problems are told once
    cfg = with_levels(with_pretrained(cfg, weights and weights.config), splits.train)
    if cfg.PLAN.ENABLED or cfg.PLAN.MINUTES:
        with naming_lack_of_memory():
            planned = plan_run(cfg, splits, weights, Machine(world, processes), time.perf_counter())
        write_json(output / PLAN, planned.plan.stored)
        cfg = planned.cfg
    return cfg, splits


def _budget(cfg: CfgNode) -> Budget:
    options = cfg.COMPARE
    if cfg.SEED < 0:
        raise UserError("A comparison needs a SEED of 0 or more.")
    if options.MARGIN and 1 in (options.SEEDS, options.MAX_SEEDS):
        raise UserError("A comparison with a margin needs at least 2 seeds (--seeds).")
    if (options.MAX_SEEDS or options.MINUTES) and not options.MARGIN:
        raise UserError(
            "--max-seeds and --minutes limit a comparison that adds seeds. Give --margin too: the"
            " difference that you would not care about."
        )
    usual = math.inf if options.MINUTES else max(_USUAL_MOST_SEEDS, options.SEEDS)
    deadline = time.monotonic() + 60 * (options.MINUTES or math.inf)
    return Budget(options.SEEDS, options.MAX_SEEDS or usual, deadline)


@dataclass(frozen=True)
class _Question:
    metric: str
    higher_is_better: bool
    split: str
    margin: float
    step: float  # the least by which the metric can change

    def judge(self, ledger: Ledger, seeds: int) -> Judged:
        finals = {n: [run.figures for run in own] for n, own in ledger.outcomes(seeds).items()}
        if any(final and self.metric not in final for final in finals["baseline"]):
            raise UserError(
                f"{self.metric} is not defined on the {self.split} split: it has no objects."
            )
        values = {name: [final.get(self.metric) for final in own] for name, own in finals.items()}
        against = {arm.name: arm.against for arm in ledger.arms if arm.against}
        if not self.margin:
            return judge(values, against, self.higher_is_better)
        twins = [name for name, other in against.items() if finals[name] == finals[other]]
        return sequential.judge(
            values, against, self.higher_is_better, self.margin, self.step, twins
        )


def _question(cfg: CfgNode, splits: Splits) -> _Question:
    adapter = adapter_for(cfg, splits.train)
    data = getattr(splits, cfg.COMPARE.SPLIT)
    if data is None:
        raise UserError(
            "COMPARE.SPLIT is val, but there is none: set DATASETS.VAL or VAL_FRACTION."
        )
    step = 100 / len(data) if adapter.metric == "top1" else 0.0
    return _Question(
        adapter.metric, adapter.higher_is_better, cfg.COMPARE.SPLIT, cfg.COMPARE.MARGIN, step
    )


def _with_details(judged: Judged, ledger: Ledger, seeds: int) -> Judged:
    outcomes = ledger.outcomes(seeds)
    for arm in ledger.arms:
        entry, runs = judged[arm.name], outcomes[arm.name]
        # Loading is left out, since the first runs fill caches that the later ones share.
        rows = [row for run in runs for row in run.rows if "time" in row]
        times = [row["time"] - row.get("data_time", 0) for row in rows]
        keys = dict.fromkeys(key for run in runs for key in run.figures)
        entry |= {
            "overrides": arm.overrides,
            "sweep": arm.sweep,
            "seconds_per_step": float(np.median(times)) if times else None,
            "figures": {key: summarise([run.figures.get(key) for run in runs]) for key in keys},
        }
        if arm.against:
            own, other = entry["seconds_per_step"], judged[arm.against]["seconds_per_step"]
            entry["time_overhead"] = own / other - 1 if own and other else None
    return judged


def _check(cfg: CfgNode, jobs: int | None, processes: int) -> None:
    if min(processes, 1 if jobs is None else jobs) < 1:
        raise UserError("--jobs and --num-gpus must be at least 1.")
    if cfg.DATASETS.FOLDS:
        raise UserError("A comparison scores one split. Set DATASETS.FOLDS 0.")


def dry_run(cfg: CfgNode, output: Path, jobs: int | None = None, processes: int = 1) -> None:
    _check(cfg, jobs, processes)
    seeds = _budget(cfg).first
    arms = build_arms(cfg)
    reuse = Reuse()
    with tempfile.TemporaryDirectory() as folder:
        cfg, splits = _settled(cfg, Path(folder), processes, reuse)
    _question(cfg, splits)
    of_one_seed = Ledger(cfg, arms, output).jobs(cfg.SEED)
    at_once = Runner(cfg.MODEL.DEVICE, jobs, processes, seeds * len(arms)).jobs
    if processes == 1:
        share_cores(at_once)
    tell_cost(of_one_seed, seeds, at_once, processes, reuse, output)


def compare(cfg: CfgNode, output: Path, jobs: int | None = None, processes: int = 1) -> Comparison:
    _check(cfg, jobs, processes)
    adopt(migrations.unrecorded_study_files(output, RECORD))
    budget = _budget(cfg)
    arms = build_arms(cfg)
    reuse = Reuse()
    cfg, splits = _settled(cfg, output, processes, reuse)
    question = _question(cfg, splits)
    ledger = Ledger(cfg, arms, output)
    seeds, ending = budget.first, None
    with closing(Runner(cfg.MODEL.DEVICE, jobs, processes, seeds * len(arms), reuse)) as runner:
        if question.margin:
            seeds, ending = decide(ledger, runner, budget, partial(question.judge, ledger))
        else:  # seed by seed, so that a machine's changing load falls on all arms alike
            runner.finish([job for seed in ledger.seeds(seeds) for job in ledger.jobs(seed)])

    judged = _with_details(question.judge(ledger, seeds), ledger, seeds)
    result: Comparison = {
        "task": cfg.TASK,
        "metric": question.metric,
        "higher_is_better": question.higher_is_better,
        "split": question.split,
        "seeds": list(ledger.seeds(seeds)),
        "arms": judged,
    }
    if ending:
        result |= {"margin": question.margin, "method": sequential.METHOD, "ended_by": ending}
        result |= {"more_seeds": more_seeds(judged)}
    result |= {
        "verdict": f"{caveat(splits.test)} {summary.verdict_line(result)}".lstrip(),
        "config": as_plain(cfg),
    }
    curves = {name: [run.rows for run in own] for name, own in ledger.outcomes(seeds).items()}
    write_json(output / "compare.json", result)
    write_text(output / "report.html", page.render(result, curves))
    log.info("\n%s\n\nThe figures are in %s", summary.as_text(result), output / "report.html")
    return result
