"""DETR-R50's step on a GPU against transformers' DETR, on the recipe's own batches of COCO.

One fixed shape would hide half of the cost, since cuDNN plans anew for each. `GAL_DET_COCO` names
a COCO annotation file.
"""

import os
from functools import partial
from typing import Any

import torch
from torch.nn.attention import sdpa_kernel

from benchmarks import detector
from benchmarks.race import Lap, SetUp, Work, race, ratio
from gal_det.adapters.detection.networks import SHAPE_FREE_ATTENTION
from gal_det.adapters.protocol import Batch
from gal_det.adapters.task import build_adapter, task_named
from gal_det.config.data_options import read_splits
from gal_det.config.written import load_config
from gal_det.engine.sampling import Sampler
from gal_det.engine.scaling import tensor_cores

_CONFIG = "detection/detr_r50.yaml"
_STEPS, _IMAGES = 60, 2  # of a lap, and of one rank's step


def _batches(labels: str) -> list[Batch]:
    """Return a lap's batches, on the GPU."""
    cfg = load_config(_CONFIG, ["DATASETS.TRAIN", labels, "DATASETS.TEST", labels])
    train = read_splits(cfg).train
    adapter = build_adapter(cfg, task_named(cfg.TASK).learn_facts(cfg, train))
    dataset = adapter.dataset(train, training=True)
    orders = Sampler(len(train), _IMAGES, seed=0).orders(range(_STEPS), 1, range(1))
    return [
        dataset.load(order.indices, order.seeds).to(torch.device("cuda")) for (order,) in orders
    ]


def _reserved_mb() -> float:
    """Wait for the lap to end, and return the most memory that PyTorch has held."""
    torch.cuda.synchronize()
    return torch.cuda.max_memory_reserved() / 2**20


def _ours(labels: str, bfloat16: bool, graphs: bool) -> Work:
    keys = "SOLVER.AMP.ENABLED", str(bfloat16), "SOLVER.CUDA_GRAPHS", str(graphs)
    learner = detector.learner_for(_CONFIG, detector.CLASSES, *keys, device="cuda")
    batches = _batches(labels)

    def lap() -> float:
        for number, batch in enumerate(batches):
            learner.step(number, [batch], batch.counts, 1.0)
        learner.report_graph_failures()
        return _reserved_mb()

    return lap


def _peer(labels: str, bfloat16: bool) -> Work:
    """It gets TF32, fused AdamW and our choice of attention kernels."""
    step = detector.their_learning(detector.their_model().cuda().train(), bfloat16)
    batches = _batches(labels)

    def lap() -> float:
        for batch in batches:
            pixels, padding = batch.inputs[0], batch.inputs[-1]
            is_real = None if padding is None else ~padding
            with tensor_cores(True), sdpa_kernel(SHAPE_FREE_ATTENTION):
                step(pixels / 128 - 1, is_real, detector.as_their_targets(batch.targets))
        return _reserved_mb()

    return lap


def _figures(lap: Lap) -> dict[str, float]:
    first, *later = (1000 * seconds / _STEPS for seconds in lap.seconds)
    return {"first_lap_ms": first, "later_ms": min(later), "reserved_mb": lap.result}


def measure(rounds: int) -> dict[str, Any]:
    """The first lap meets each shape for the first time. The ratios are of the later laps."""
    labels = os.environ.get("GAL_DET_COCO")
    if not (labels and torch.cuda.is_available()):
        return {"gpu_step": "needs a CUDA device, and GAL_DET_COCO"}
    results: dict[str, Any] = {}
    precisions = {"tf32": False}
    if torch.cuda.is_bf16_supported(including_emulation=False):
        precisions["bf16"] = True
    for name, bfloat16 in precisions.items():
        contenders: dict[str, SetUp] = {
            "plain": partial(_ours, labels, bfloat16, graphs=False),
            "graphs": partial(_ours, labels, bfloat16, graphs=True),
            "peer": partial(_peer, labels, bfloat16),
        }
        laps = race(contenders, 1 + rounds, warm_up=0)
        later = {key: Lap(lap.seconds[1:]) for key, lap in laps.items()}
        for key in ("plain", "graphs"):
            results |= ratio(f"gpu_speedup_{key}_{name}", later["peer"], later[key])
        results[f"gpu_step_{name}"] = {key: _figures(lap) for key, lap in laps.items()}
    return results
