"""Training and comparing from Python. The command line calls the same code."""

import logging
import math
import os
import random
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from fvcore.common.config import CfgNode

from gal_det.engine.console import log_to_terminal
from gal_det.engine.launch import Cluster, launch
from gal_det.engine.world import World
from gal_det.errors import StoppedError, UserError
from gal_det.runs import train as training
from gal_det.runs.configs import flatten, set_values
from gal_det.runs.finished import Run
from gal_det.runs.settings import settings

_PathLike = str | os.PathLike[str]
_ONE_AT_A_TIME = threading.RLock()  # runs seed the process's one random generator


def _check_positive(flag: str, value: object) -> None:
    if not (isinstance(value, int | float) and 0 < value < math.inf):
        raise UserError(f"--{flag} must be a positive number, not {value!r}.")


@dataclass(frozen=True)
class _Request:
    """What `train` is asked to do, besides its config."""

    engine: str = "native"
    eval_only: bool = False
    resume: bool = False
    overwrite: bool = False
    minutes: float | None = None
    verbose: bool = True

    def __post_init__(self) -> None:
        if self.engine not in ("native", "detectron2"):
            raise UserError(f"The engine must be native or detectron2, not {self.engine!r}.")
        if self.resume and self.overwrite:
            raise UserError("A run is either resumed or overwritten. Give one.")
        if self.minutes is not None:
            _check_positive("minutes", self.minutes)

    def config(self, file: str | None, data: str | None, given: Mapping[str, Any]) -> CfgNode:
        defaults = None
        if self.engine == "detectron2":
            from gal_det.d2.run import default_config

            defaults = default_config()
        cfg = settings(
            file, data, given, resume=self.resume, eval_only=self.eval_only, defaults=defaults
        )
        if self.minutes is not None:
            if lengths := {"SOLVER.MAX_ITER", "SOLVER.EPOCHS"} & given.keys():
                raise UserError(f"--minutes and {min(lengths)} both set the length. Give one.")
            cfg.PLAN.MINUTES = float(self.minutes)
        return cfg

    def _work(self, cfg: CfgNode, world: World) -> None:
        log_to_terminal(world.is_main and self.verbose)
        if self.engine == "detectron2":
            from gal_det.d2.run import run_on_detectron2

            run_on_detectron2(cfg, world, self.eval_only, self.resume, self.overwrite)
        elif self.eval_only:
            training.evaluate_only(cfg, world, resume=self.resume)
        else:
            training.train(cfg, world, resume=self.resume, overwrite=self.overwrite)

    def start(self, cfg: CfgNode, cluster: Cluster) -> None:
        launch(partial(self._work, cfg), cluster, cfg.MODEL.DEVICE)


def _set_limits(
    cfg: CfgNode, margin: float | None, max_seeds: int | None, minutes: float | None
) -> None:
    for name, value in {"margin": margin, "max-seeds": max_seeds, "minutes": minutes}.items():
        if value is not None:
            _check_positive(name, value)
            set_values(cfg, {f"COMPARE.{name.replace('-', '_').upper()}": value})


def _start_study(
    cfg: CfgNode,
    output: Path,
    seeds: int | None,
    arms: Sequence[str],
    sweeps: Sequence[str],
    jobs: int | None,
    processes: int,
) -> dict[str, Any]:
    from gal_det.study.compare import compare

    if min(processes, 1 if jobs is None else jobs) < 1:
        raise UserError("--jobs and --num-gpus must be at least 1.")
    cfg.COMPARE.SEEDS = cfg.COMPARE.SEEDS if seeds is None else seeds
    cfg.COMPARE.ARMS += (arms,) if isinstance(arms, str) else tuple(arms)
    cfg.COMPARE.SWEEPS += (sweeps,) if isinstance(sweeps, str) else tuple(sweeps)
    return compare(cfg, output, jobs, processes)


@contextmanager
def _as_a_guest(verbose: bool) -> Iterator[None]:
    """Leaves logging, threads and the random generators as they were, and raises as Python does."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with _ONE_AT_A_TIME, torch.random.fork_rng(gpus):
        log, threads = logging.getLogger("gal_det"), torch.get_num_threads()
        handlers, level, propagate = log.handlers, log.level, log.propagate
        states: Any = random.getstate(), np.random.get_state()
        log_to_terminal(verbose)
        try:
            yield
        except StoppedError as stop:  # the checkpoint is saved; now the signal takes its course
            if stop.args[0] == signal.SIGINT:
                raise KeyboardInterrupt from None
            raise SystemExit(128 + stop.args[0]) from None
        except OSError as error:
            if error.filename is None:
                raise
            raise UserError(f"{error.filename}: {error.strerror}.") from error
        finally:
            log.handlers, log.propagate = handlers, propagate
            log.setLevel(level)
            torch.set_num_threads(threads)
            random.setstate(states[0])
            np.random.set_state(states[1])


def _text(name: str, path: _PathLike | None) -> str | None:
    if path is not None and not isinstance(path, str | os.PathLike):
        raise UserError(f"{name} must be a path, not a {type(path).__name__}.")
    return None if path is None else os.fspath(path)


def _keys(overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(overrides, Mapping | None):
        raise UserError("overrides must be a dict, such as {'SOLVER.MAX_ITER': 150}.")
    flat = flatten(overrides or {})
    return {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in flat.items()}


def train(
    data: _PathLike | None = None,
    config: _PathLike | None = None,
    output: _PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    minutes: float | None = None,
    eval_only: bool = False,
    engine: str = "native",
    num_gpus: int = 1,
    verbose: bool = True,
) -> Run:
    """`gal-det train`. With `data` and no `config`, the recipe is planned. `overrides` are config
    keys, such as `{"SOLVER.MAX_ITER": 150}`. A mistake raises `UserError`."""
    request = _Request(engine, eval_only, resume, overwrite, minutes, verbose)
    given = _keys(overrides) | ({} if output is None else {"OUTPUT_DIR": _text("output", output)})
    with _as_a_guest(verbose):
        cfg = request.config(_text("config", config), _text("data", data), given)
        request.start(cfg, Cluster(num_gpus))
    return Run(cfg.OUTPUT_DIR)


def compare(
    data: _PathLike | None = None,
    config: _PathLike | None = None,
    output: _PathLike = "output/study",
    overrides: Mapping[str, Any] | None = None,
    *,
    seeds: int | None = None,
    margin: float | None = None,
    max_seeds: int | None = None,
    minutes: float | None = None,
    arms: Sequence[str] = (),
    sweeps: Sequence[str] = (),
    jobs: int | None = 1,
    num_gpus: int = 1,
    verbose: bool = True,
) -> dict[str, Any]:
    """`gal-det compare`; gives what `compare.json` holds. `jobs` of None is one per core or GPU."""
    with _as_a_guest(verbose):
        cfg = settings(_text("config", config), _text("data", data), _keys(overrides))
        _set_limits(cfg, margin, max_seeds, minutes)
        return _start_study(cfg, Path(output).expanduser(), seeds, arms, sweeps, jobs, num_gpus)
