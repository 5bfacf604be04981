"""What a step of DETR-R50 asks of a GPU's host: kernel launches, and waits for the device."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch.profiler import ProfilerActivity, profile

from benchmarks import detector
from gal_det.adapters.protocol import Batch
from gal_det.config import get_cfg

_HEIGHT, _WIDTH, _NARROWER_WIDTH = 800, 1333, 1000  # the largest input, beside a padded one
_WARM_UP_STEPS = 2
_LAUNCHES = ("cudaLaunchKernel", "cuLaunchKernel")
_WAITS = ("cudaStreamSynchronize",)

_Step = Callable[[], object]


def _counted(step: _Step) -> dict[str, int]:
    """Count with a simulated device's own counters, or else with PyTorch's profiler."""
    for _ in range(_WARM_UP_STEPS):
        step()
    if simulation := sys.modules.get("standin"):
        launches, waits = simulation.count("launches"), simulation.count("syncs")
        step()
        return {
            "launches": simulation.count("launches") - launches,
            "waits": simulation.count("syncs") - waits,
        }
    with profile(activities=[ProfilerActivity.CPU, ProfilerActivity.CUDA]) as profiler:
        step()
    names = [event.name for event in profiler.events()]
    return {
        "launches": sum(name.startswith(_LAUNCHES) for name in names),
        "waits": sum(name in _WAITS for name in names),
    }


def _batch(height: int, width: int) -> Batch:
    pixels = torch.randint(256, (2, 3, height, width), dtype=torch.uint8)
    padding = torch.zeros(2, height, width, dtype=torch.bool)
    padding[0, :, _NARROWER_WIDTH:] = True
    targets = detector.targets_for(2)
    return Batch((pixels, padding), targets, targets.counts, get_cfg().INPUT.SIZE_DIVISIBILITY)


def _our_step(config: str, batch: Batch) -> _Step:
    learner = detector.learner_for(config, detector.CLASSES, device="cuda")
    return lambda: learner.step(0, [batch.to(learner.world.device)], batch.counts, 1.0)


def _their_step(batch: Batch) -> _Step:
    pixels, padding = batch.inputs[0], batch.inputs[-1]
    assert padding is not None
    step = detector.their_learning(detector.their_model().cuda().train(), False)
    targets = detector.as_their_targets(batch.targets.to("cuda"))
    return partial(step, pixels.cuda() / 255, (~padding).long().cuda(), targets)


def _passing_box_checks() -> AbstractContextManager[object]:
    """Let the peer's checks of its boxes wait for the device as they do, and then pass.

    A simulated device that computes no values would fail them.
    """
    from transformers.loss import loss_for_object_detection as losses

    giou, truth = losses.generalized_box_iou, torch.Tensor.__bool__

    def passing(*boxes: torch.Tensor) -> torch.Tensor:
        with mock.patch.object(torch.Tensor, "__bool__", lambda x: truth(x) or True):
            return giou(*boxes)

    return mock.patch.object(losses, "generalized_box_iou", passing)


def _peak_mb(config: str) -> float:
    """Return the most that PyTorch reserves, where a wide image and a tall one share a batch."""
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats()
    step = _our_step(config, _batch(_WIDTH, _WIDTH))
    for _ in range(_WARM_UP_STEPS + 1):
        step()
    return torch.cuda.max_memory_reserved() / 2**20


def measure(_: int) -> dict[str, Any]:
    if not torch.cuda.is_available():
        return {"launches": "needs a CUDA device"}
    if (simulation := sys.modules.get("standin")) and not simulation.SHAPES_ONLY:
        return {"launches": "needs FAKE_SHAPES_ONLY=1, or convolutions are not counted"}
    peaks = {name: _peak_mb(f"detection/detr_{name}.yaml") for name in ("r50", "r101")}
    batch = _batch(_HEIGHT, _WIDTH)
    ours = _counted(_our_step("detection/detr_r50.yaml", batch))
    with _passing_box_checks():
        peer = _counted(_their_step(batch))
    return {
        "launch_ratio": ours["launches"] / peer["launches"],
        "launches": {"device": torch.cuda.get_device_name(), "ours": ours, "peer": peer},
        "card_peak_mb": peaks,
    }
