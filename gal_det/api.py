"""Training and comparing from Python. The command line calls the same code."""

import logging
import os
import random
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.own_augmentation import Augment
from gal_det.adapters.own_model import BuildModel, building_with
from gal_det.checkpoint.sources import StartingWeights
from gal_det.config.layers import flatten
from gal_det.config.stored import stored_config
from gal_det.engine.console import log_to_terminal
from gal_det.engine.events import Callback, StopAskedError
from gal_det.engine.launch import Cluster, launch
from gal_det.engine.world import World
from gal_det.errors import StoppedError, UserError
from gal_det.runs.dry_run import dry_run
from gal_det.runs.evaluate import beside_the_run, evaluate_only
from gal_det.runs.request import Request
from gal_det.runs.run import Run
from gal_det.runs.setup import RunOptions
from gal_det.runs.train import train as train_natively

if TYPE_CHECKING:
    from gal_det.study.statistics import Comparison

_PathLike = str | os.PathLike[str]
_ONE_AT_A_TIME = threading.RLock()  # runs seed the process's one random generator


def _work(request: Request, cfg: CfgNode, weights: StartingWeights | None, world: World) -> None:
    log_to_terminal(world.is_main and request.verbose)
    with building_with(request.model):
        _carry_out(request, cfg, weights, world)


def _carry_out(
    request: Request, cfg: CfgNode, weights: StartingWeights | None, world: World
) -> None:
    if request.engine == "detectron2":
        from gal_det.d2.run import run_on_detectron2

        run_on_detectron2(cfg, world, request.eval_only, request.resume, request.overwrite, weights)
    elif request.dry_run:
        dry_run(cfg, world, RunOptions(augment=request.augment))
    elif request.eval_only:
        evaluate_only(cfg, world, resume=request.resume, weights=weights)
    else:
        options = RunOptions(
            resume=request.resume,
            overwrite=request.overwrite,
            callbacks=request.callbacks,
            augment=request.augment,
        )
        with suppress(StopAskedError):
            train_natively(cfg, world, options)


def requested_config(request: Request, weights: StartingWeights | None = None) -> CfgNode:
    if request.engine == "native":
        return request.config(weights)
    from gal_det.d2 import stock

    return stock.requested_config(request, weights)


def study_config(request: Request) -> CfgNode:
    """Return a comparison's config. Its runs take the engine that their detector needs."""
    cfg = requested_config(request)
    if request.engine == "native":
        return cfg
    if not cfg.MODEL.DETECTRON2:
        raise UserError("gal-det's own detector is compared on the native engine: omit --engine.")
    from gal_det.d2.config import own_keys

    return stored_config(own_keys(cfg) | {"SEED": max(cfg.SEED, 0)}, "")  # Detectron2's is -1


def start_run(request: Request, cluster: Cluster) -> Path:
    """Train or evaluate as requested, and return the run's folder."""
    weights = request.configuring_weights()
    cfg = requested_config(request, weights)
    if request.eval_only:
        cfg = beside_the_run(cfg, request.resume, "OUTPUT_DIR" in request.given)
    if cluster.processes * cluster.machines > 1:
        weights = None  # each process reads its own
    launch(partial(_work, request, cfg, weights), cluster, cfg.MODEL.DEVICE)
    return Path(cfg.OUTPUT_DIR)


@contextmanager
def _as_a_guest(verbose: bool) -> Iterator[None]:
    """Leave logging, threads and the random generators as they were, and raise as Python does."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with _ONE_AT_A_TIME, torch.random.fork_rng(gpus):
        log = logging.getLogger("gal_det")
        threads = torch.get_num_threads()
        handlers, level, propagate = log.handlers, log.level, log.propagate
        python_state = random.getstate()
        numpy_state = np.random.get_state()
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
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def _text(name: str, path: _PathLike | None) -> str | None:
    if path is not None and not isinstance(path, str | os.PathLike):
        raise UserError(f"{name} must be a path, not a {type(path).__name__}.")
    return None if path is None else os.fspath(path)


def _keys(overrides: Mapping[str, object] | None) -> dict[str, object]:
    if not isinstance(overrides, Mapping | None):
        raise UserError("overrides must be a dict, such as {'SOLVER.MAX_ITER': 150}.")
    flat = flatten(overrides or {})
    return {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in flat.items()}


def train(
    data: _PathLike | None = None,
    config: _PathLike | None = None,
    output: _PathLike | None = None,
    overrides: Mapping[str, object] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    minutes: float | None = None,
    eval_only: bool = False,
    engine: str = "native",
    num_gpus: int = 1,
    verbose: bool = True,
    folds: int | None = None,
    callbacks: Sequence[Callback] = (),
    augment: Augment | None = None,
    add_classes: bool = False,
    model: BuildModel | None = None,
) -> Run:
    """Do what `gal-det train` does. With `data` and no `config`, the recipe is planned. `overrides`
    are config keys, such as `{"SOLVER.MAX_ITER": 150}`. `model` builds a network of your own for a
    number of classes. A mistake raises `UserError`."""
    given = _keys(overrides) | ({} if output is None else {"OUTPUT_DIR": _text("output", output)})
    request = Request(
        config_file=_text("config", config),
        data=_text("data", data),
        given=given,
        engine=engine,
        eval_only=eval_only,
        resume=resume,
        overwrite=overwrite,
        minutes=minutes,
        verbose=verbose,
        folds=folds,
        callbacks=[callbacks] if callable(callbacks) else list(callbacks),
        augment=augment,
        add_classes=add_classes,
        model=model,
    )
    with _as_a_guest(verbose):
        return Run(start_run(request, Cluster(num_gpus)), model)


def compare(
    data: _PathLike | None = None,
    config: _PathLike | None = None,
    output: _PathLike = "output/study",
    overrides: Mapping[str, object] | None = None,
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
    engine: str = "native",
    noise: bool = True,
    model: BuildModel | None = None,
) -> "Comparison":
    """Do what `gal-det compare` does, and return what `compare.json` holds. `jobs` of None is one
    per core or GPU."""
    from gal_det.study import compare as study

    with _as_a_guest(verbose), building_with(model):
        given = _keys(overrides) | ({} if noise else {"COMPARE.NOISE": False})
        request = Request(_text("config", config), _text("data", data), given, engine, model=model)
        cfg = study_config(request)
        cfg = study.with_flags(cfg, seeds, arms, sweeps, margin, max_seeds, minutes)
        return study.compare(cfg, Path(output).expanduser(), jobs, num_gpus)
