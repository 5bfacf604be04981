"""A comparison, from its config to `compare.json` and `report.html`."""

import logging
import time
from pathlib import Path
from typing import Any

import numpy as np
from fvcore.common.config import CfgNode

from gal_det.data.splits import Splits
from gal_det.data.text import read_yaml
from gal_det.engine.folder import read_metrics
from gal_det.engine.hardware import choose_device
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.files import write_json, write_text
from gal_det.runs import planning, tasks
from gal_det.runs.configs import as_plain
from gal_det.study import page, summary
from gal_det.study.arms import Arm, build_arms
from gal_det.study.runner import DIVERGED, run_all
from gal_det.study.statistics import judge, summarise

log = logging.getLogger(__name__)

Rows = list[dict[str, Any]]


def _final(folder: Path, rows: Rows, split: str) -> dict[str, float]:
    """The figures of the model that the run ended with; none if it diverged."""
    if (folder / DIVERGED).exists():
        return {}
    return {
        k.removeprefix(f"{split}/"): v for k, v in rows[-1].items() if k.startswith(f"{split}/")
    }


def _plan(cfg: CfgNode, arms: list[Arm], seeds: range, output: Path) -> dict[str, list[CfgNode]]:
    """Each arm's config per seed. Arms with the same settings share their runs."""
    runs: dict[str, list[CfgNode]] = {}
    seen: list[tuple[CfgNode, str]] = []
    for arm in arms:
        own = arm.config(cfg)
        twin = next((name for other, name in seen if other == own), None)
        seen.append((own, twin or arm.name))
        runs[arm.name] = runs[twin] if twin else [own.clone() for _ in seeds]
        for run, seed in zip(runs[arm.name], seeds, strict=True) if not twin else ():
            run.SEED, run.OUTPUT_DIR = seed, str(output / "runs" / arm.folder / f"seed_{seed}")
    return runs


def _settled(cfg: CfgNode, splits: Splits, output: Path, processes: int) -> CfgNode:
    """One plan for all arms and seeds: that of the runs so far, or else a new one, which leaves
    alone the keys that the arms vary."""
    cfg = cfg.clone()
    if cfg.PLAN.ENABLED:
        varied = [key for arm in build_arms(cfg) for key in arm.overrides]
        cfg.PLAN.KEEP = tuple(dict.fromkeys([*cfg.PLAN.KEEP, *varied]))
    if earlier := sorted(output.glob("runs/baseline/seed_*/config.yaml")):
        stored = read_yaml(earlier[0])
        # Each run follows its own weights, unless the study began when none did.
        planning.inherit(cfg, stored, of_weights="PIXELS_GIVEN" not in stored["MODEL"])
    else:
        planning.choose_levels(cfg, splits.train)
    device = choose_device(cfg.MODEL.DEVICE, 0, processes)
    if cfg.PLAN.MINUTES and processes > 1:
        raise UserError("PLAN.MINUTES times one process. For a comparison, set SOLVER.MAX_ITER.")
    if cfg.PLAN.ENABLED or cfg.PLAN.MINUTES:
        planning.settle(cfg, splits, World(device), time.perf_counter(), processes)
    return cfg


def compare(
    cfg: CfgNode, output: Path, jobs: int | None = None, processes: int = 1
) -> dict[str, Any]:
    if cfg.COMPARE.SEEDS < 2 or cfg.SEED < 0:
        raise UserError("A comparison needs at least 2 seeds (--seeds), and a SEED of 0 or more.")
    arms, split = build_arms(cfg), cfg.COMPARE.SPLIT
    splits = tasks.read_splits(cfg)  # so that the data's problems are told once, and first
    cfg = _settled(cfg, splits, output, processes)
    adapter = tasks.build_adapter(cfg, tasks.learn_facts(cfg, splits.train))
    if getattr(splits, split) is None:
        raise UserError(
            "COMPARE.SPLIT is val, but there is none: set DATASETS.VAL or VAL_FRACTION."
        )
    seeds = range(cfg.SEED, cfg.SEED + cfg.COMPARE.SEEDS)
    runs = _plan(cfg, arms, seeds, output)
    # Seed by seed, so that a machine's changing load falls on all arms alike.
    ordered: dict[str, tuple[str, CfgNode]] = {}
    for index, seed in enumerate(seeds):
        for name, own in runs.items():
            ordered.setdefault(own[index].OUTPUT_DIR, (f"{name}, seed {seed}", own[index]))
    run_all(list(ordered.values()), jobs, processes)

    folders = {name: [Path(run.OUTPUT_DIR) for run in own] for name, own in runs.items()}
    curves = {name: list(map(read_metrics, own)) for name, own in folders.items()}
    finals = {
        name: [_final(*pair, split) for pair in zip(folders[name], curves[name], strict=True)]
        for name in runs
    }
    if any(final and adapter.metric not in final for final in finals["baseline"]):
        raise UserError(f"{adapter.metric} is not defined on the {split} split: it has no objects.")
    values = {name: [final.get(adapter.metric) for final in own] for name, own in finals.items()}
    judged = judge(values, {a.name: a.against for a in arms if a.against}, adapter.higher_is_better)
    for arm in arms:
        entry = judged[arm.name]
        times = [row["time"] for rows in curves[arm.name] for row in rows if "time" in row]
        keys = dict.fromkeys(key for final in finals[arm.name] for key in final)
        entry |= {
            "overrides": arm.overrides,
            "sweep": arm.sweep,
            "seconds_per_step": float(np.median(times)) if times else None,
            "figures": {k: summarise([final.get(k) for final in finals[arm.name]]) for k in keys},
        }
        if arm.against:
            own, other = entry["seconds_per_step"], judged[arm.against]["seconds_per_step"]
            entry["time_overhead"] = own / other - 1 if own and other else None
    result = {
        "task": cfg.TASK,
        "metric": adapter.metric,
        "higher_is_better": adapter.higher_is_better,
        "split": split,
        "seeds": list(seeds),
        "arms": judged,
    }
    result |= {"verdict": summary.verdict_line(result), "config": as_plain(cfg)}
    write_json(output / "compare.json", result)
    write_text(output / "report.html", page.render(result, curves))
    log.info("\n%s\n\nThe figures are in %s", summary.as_text(result), output / "report.html")
    return result
