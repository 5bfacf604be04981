"""`--dry-run`: what a job will cost, from a few of its real steps. It writes nothing."""

import logging
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from fvcore.common.config import CfgNode
from tabulate import tabulate
from torch import Tensor, nn

from gal_det.builders.feature_cache import FrozenLayers
from gal_det.checkpoint import checkpoints
from gal_det.checkpoint.checkpoints import Checkpoint
from gal_det.config.layers import refuse_stock_detector
from gal_det.engine.world import World
from gal_det.gal import GAL
from gal_det.memory import peak_bytes
from gal_det.plan import profiler, time_budget
from gal_det.runs.setup import ResolvedRun, RunOptions, set_up

log = logging.getLogger(__name__)

TIMED_SECONDS = 6.0
_REPLAYS = 9
_QUICK_MODEL_SHARE = 0.5  # of the weights' size
_Call = tuple[GAL, tuple[Any, ...], dict[str, Any]]


class Estimate(NamedTuple):
    steps: int
    batch: int
    step_seconds: float
    gal_share: float  # of a step
    host_bytes: int  # the peak of all ranks together
    device_bytes: int  # the peak of the fullest one
    checkpoint_bytes: int
    weights_bytes: int  # of a checkpoint without what resuming needs
    most_checkpoints: int  # that its folder holds at one time
    starting_seconds: float  # to read the data, and to compute what its runs can share
    seconds: float  # after that


@contextmanager
def _noting_calls(criterion: nn.Module) -> Iterator[list[_Call]]:
    """Give the list of all calls of GAL."""
    calls: list[Any] = []
    with ExitStack() as hooks:
        for module in filter(lambda each: isinstance(each, GAL), criterion.modules()):
            note = module.register_forward_pre_hook(lambda *x: calls.append(x), with_kwargs=True)
            hooks.enter_context(note)
        yield calls


def _loss_seconds(loss: Callable[..., Tensor], call: _Call) -> float:
    _, (z, *targets), options = call
    times = []
    for _ in range(_REPLAYS):
        started = time.perf_counter()
        own = z.detach().requires_grad_()
        loss(own, *targets, **options).backward()
        own.grad.cpu()  # waits for the device
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def _gal_seconds(calls: list[_Call]) -> float:
    """Return the time that GAL adds to the plain losses of these calls, without its waits for
    other ranks."""
    for gal, _, _ in calls:
        gal.sync = False
    added = (_loss_seconds(x[0], x) - _loss_seconds(x[0].criterion, x) for x in calls)
    return max(sum(added), 0.0)


def _checkpoint_sizes(run: ResolvedRun) -> tuple[int, int]:
    weights = Checkpoint(model=run.learner.evaluated.state_dict())
    whole = weights | Checkpoint(training=run.learner.state_dict())
    return checkpoints.size_of(run.header | whole), checkpoints.size_of(run.header | weights)


def estimate(cfg: CfgNode, world: World, options: RunOptions) -> tuple[CfgNode, Estimate]:
    """Set a new run up, and time it. Return its final config too."""
    refuse_stock_detector(cfg)
    started = time.perf_counter()
    run = set_up(cfg, world, None, options)
    cfg, data, schedule, learner = run.cfg, run.data, run.schedule, run.learner
    if cfg.DATALOADER.CACHE_FEATURES:
        layers = FrozenLayers(cfg, data.adapter, learner.model, learner.precision)
        data = options.supplies.cached(cfg, data, layers)
    starting = time.perf_counter() - started
    log.info("Timing a few steps")
    with _noting_calls(learner.criterion) as calls:
        speeds = profiler.speeds_of(learner, cfg, data, schedule, TIMED_SECONDS)
    of_one_step = calls[len(calls) - len(calls) // speeds.timed_steps :]
    gal_seconds = _gal_seconds(of_one_step)

    started = time.perf_counter()
    whole, weights = _checkpoint_sizes(run)
    saving = time.perf_counter() - started
    saves = (schedule.max_iter - 1) // (schedule.checkpoint_period or schedule.max_iter)
    filling = time_budget.filling_seconds(cfg, len(data.train.data), speeds, schedule, world.size)
    seconds = time_budget.run_seconds(cfg, data, speeds, schedule) + (saves + 2) * saving
    is_cuda = world.device.type == "cuda"
    found = Estimate(
        steps=schedule.max_iter,
        batch=schedule.batch,
        step_seconds=speeds.step,
        gal_share=gal_seconds / speeds.step,
        host_bytes=sum(world.gather(peak_bytes())),
        device_bytes=max(world.gather(torch.cuda.max_memory_reserved() if is_cuda else 0)),
        checkpoint_bytes=whole,
        weights_bytes=weights,
        most_checkpoints=min(saves, cfg.SOLVER.CHECKPOINTS_KEPT) + 2,  # the best and the final one
        starting_seconds=starting + filling,
        seconds=seconds,
    )
    return cfg, world.from_main(found)


def in_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def in_time(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.0f} seconds"


def memory_in_words(found: Estimate) -> str:
    host = f"{in_bytes(found.host_bytes)} of the host's"
    return f"{in_bytes(found.device_bytes)} of a GPU, and {host}" if found.device_bytes else host


def warn_of_full_disk(folder: Path, needed: float) -> None:
    folder = folder.expanduser().absolute()
    free = shutil.disk_usage(next(filter(Path.exists, [folder, *folder.parents]))).free
    if free < needed:
        log.warning("The disk of %s has only %s free.", folder, in_bytes(free))


def dry_run(cfg: CfgNode, world: World, options: RunOptions) -> None:
    cfg, found = estimate(cfg, world, options)
    disk = found.most_checkpoints * found.checkpoint_bytes
    disk += int(_QUICK_MODEL_SHARE * found.weights_bytes) * cfg.TEST.QUICK_MODEL
    speed = f"{found.step_seconds:.3g} s a step, or {found.batch / found.step_seconds:,.1f} samples"
    bound = "at most " if cfg.SOLVER.EARLY_DECAY or cfg.SOLVER.PATIENCE else ""
    total = in_time(found.starting_seconds + found.seconds)
    rows = [
        ("Speed", f"{speed} a second, on {world.size} x {world.device.type}"),
        ("GAL's share of a step", f"{found.gal_share:.2%}"),
        ("Peak memory so far", memory_in_words(found)),
        ("Disk", f"{in_bytes(disk)}, for {found.most_checkpoints} checkpoints"),
        ("Total time", f"{bound}{total}, for {found.steps:,} steps and their evaluations"),
    ]
    log.info(
        "\n%s\n\nThis was a dry run, so nothing was written.", tabulate(rows, tablefmt="plain")
    )
    warn_of_full_disk(Path(cfg.OUTPUT_DIR), disk)
