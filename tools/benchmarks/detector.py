"""DETR-R50 against transformers' DETR."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.race import Work, race, ratio, timed
from detr import HungarianMatcher, Outputs, SetCriterion, Targets
from gal_det.adapters.precision import cpu_has_bfloat16
from gal_det.adapters.protocol import Batch
from gal_det.adapters.task import build_adapter
from gal_det.builders.build import build_learner
from gal_det.config.written import load_config
from gal_det.engine.learner import Learner
from gal_det.engine.world import World

CLASSES = 91

_TheirTargets = list[dict[str, torch.Tensor]]


def learner_for(config: str, classes: int, *overrides: str, device: str = "cpu") -> Learner:
    torch.manual_seed(0)
    cfg, names = load_config(config, overrides), [str(index) for index in range(classes)]
    adapter = build_adapter(cfg, {"class_names": names, "class_ids": [*names]})
    return build_learner(cfg, adapter, adapter.build_model(), World(torch.device(device)))


def targets_for(images: int) -> Targets:
    torch.manual_seed(0)
    return Targets(
        torch.randint(CLASSES, (images, 7)), torch.rand(images, 7, 4) * 0.4 + 0.2, [7] * images
    )


def as_their_targets(targets: Targets) -> _TheirTargets:
    rows = zip(*targets, strict=True)
    return [{"class_labels": labels[:n], "boxes": boxes[:n]} for labels, boxes, n in rows]


def training_batch() -> Batch:
    return Batch(
        (torch.randint(256, (2, 3, 480, 640), dtype=torch.uint8), None), targets_for(2), [7, 7]
    )


def their_model() -> Any:
    """With its default dropout, which leaves out two places where ours and DETR's have it."""
    from transformers import DetrConfig, DetrForObjectDetection, ResNetConfig

    backbone = ResNetConfig(out_features=["stage4"])
    model = DetrForObjectDetection(
        DetrConfig(backbone_config=backbone, num_labels=CLASSES, auxiliary_loss=True)
    )
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(not (".embedder." in name or ".stages.0." in name))
    return model


def _our_step(bfloat16: bool, compiled: bool = False) -> Work:
    keys = ["SOLVER.AMP.ENABLED", str(bfloat16), "SOLVER.COMPILE", str(compiled)]
    learner = learner_for("detection/detr_r50.yaml", CLASSES, *keys)
    batch = training_batch()
    return lambda: float(learner.step(0, [batch], batch.counts, 1.0)[0]["total_loss"])


def _their_step(bfloat16: bool, compiled: bool = False) -> Work:
    model = their_model().train()
    if compiled:  # as for ours, the network but not the matching
        model.model.compile()
    learn = their_learning(model, bfloat16)
    images, targets = torch.randn(2, 3, 480, 640), as_their_targets(targets_for(2))
    return lambda: learn(images, None, targets).item()


def their_learning(model: Any, bfloat16: bool) -> Callable[..., torch.Tensor]:
    """Return a step of transformers' DETR, which gives its loss."""
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimizer = torch.optim.AdamW(trained, 1e-5, weight_decay=1e-4, fused=True)

    def step(
        images: torch.Tensor, is_real: torch.Tensor | None, targets: _TheirTargets
    ) -> torch.Tensor:
        with torch.autocast(images.device.type, torch.bfloat16, enabled=bfloat16):
            loss = model(images, is_real, labels=targets).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(trained, 0.1)
        optimizer.step()
        optimizer.zero_grad()
        return loss

    return step


def _peak_gflops() -> float:
    """The best float32 rate of a large matrix product and of a large convolution."""
    square = torch.randn(2048, 2048)
    maps, kernels = (
        torch.randn(s).to(memory_format=torch.channels_last)
        for s in ((16, 256, 30, 30), (256, 256, 3, 3))
    )
    works = (
        (2 * 2048**3, lambda: square @ square),
        (2 * 16 * 28 * 28 * 256 * 256 * 9, lambda: F.conv2d(maps, kernels)),
    )
    return max(flops / timed(work)[0] for flops, work in works for _ in range(10)) / 1e9


def training(rounds: int) -> dict[str, Any]:
    contenders = {"ours": partial(_our_step, False), "peer": partial(_their_step, False)}
    if cpu_has_bfloat16():
        contenders |= {
            "ours_bf16": partial(_our_step, True),
            "peer_bf16": partial(_their_step, True),
        }
    laps = race(dict(contenders), rounds)
    results = ratio("train_speedup_fp32", laps["peer"], laps["ours"]) | {"train_speedup_bf16": None}
    if cpu_has_bfloat16():
        results |= ratio("train_speedup_bf16", laps["peer"], laps["ours_bf16"])
        results |= ratio("peer_speedup_bf16", laps["peer"], laps["peer_bf16"])
    step = _our_step(False)
    with FlopCounterMode(display=False) as counter:
        step()
    gflop, peak = counter.get_total_flops() / 1e9, _peak_gflops()
    return results | {
        "train_memory_ratio": laps["ours"].peak_mb / laps["peer"].peak_mb,
        "train_share_of_peak": gflop / laps["ours"].summary()["seconds"] / peak,
        "train": {name: lap.summary() for name, lap in laps.items()}
        | {"gflop": gflop, "peak_gflops": peak},
    }


def compiled_training(rounds: int) -> dict[str, Any]:
    """In float32. Compiling takes many minutes, and is not counted."""
    contenders = {
        "ours": partial(_our_step, False),
        "ours_compiled": partial(_our_step, False, True),
        "peer_compiled": partial(_their_step, False, True),
    }
    laps = race(dict(contenders), rounds)
    return {
        **ratio("train_speedup_compiled", laps["peer_compiled"], laps["ours_compiled"]),
        **ratio("gain_from_compiling", laps["ours"], laps["ours_compiled"]),
        "compile": {name: lap.summary() for name, lap in laps.items()},
    }


def _inference(ours: bool) -> Work:
    model = (
        learner_for("detection/detr_r50.yaml", CLASSES).model if ours else their_model()
    ).eval()
    image = torch.randn(1, 3, 800, 1066)
    return torch.no_grad()(lambda: len(model(image).logits))


def inference(rounds: int) -> dict[str, Any]:
    laps = race({"ours": partial(_inference, True), "peer": partial(_inference, False)}, rounds)
    return ratio("infer_speedup", laps["peer"], laps["ours"]) | {
        "infer": {n: x.summary() for n, x in laps.items()}
    }


def _criterion(ours: bool, images: int) -> Work:
    targets = targets_for(images)
    their_targets = as_their_targets(targets)
    logits = torch.randn(6, images, 100, CLASSES + 1, requires_grad=True)
    boxes = (torch.rand(6, images, 100, 4) * 0.6 + 0.1).requires_grad_()
    if ours:
        set_criterion = SetCriterion(HungarianMatcher())
    else:
        from transformers import DetrConfig, ResNetConfig
        from transformers.loss.loss_for_object_detection import ForObjectDetectionLoss

        config = DetrConfig(backbone_config=ResNetConfig(), num_labels=CLASSES, auxiliary_loss=True)

    def work() -> float:
        for _ in range(5):
            if ours:
                loss = torch.stack(
                    list(set_criterion(Outputs(logits, boxes), targets).values())
                ).sum()
            else:
                loss = ForObjectDetectionLoss(
                    logits[-1], their_targets, "cpu", boxes[-1], config, logits, boxes
                )[0]
            torch.autograd.grad(loss, (logits, boxes))
        return loss.item()

    return work


def criterion(rounds: int) -> dict[str, Any]:
    sizes = {"ours": (True, 16), "peer": (False, 16), "ours_64": (True, 64)}
    laps = race({name: partial(_criterion, *size) for name, size in sizes.items()}, 3 * rounds)
    if abs(laps["ours"].result - laps["peer"].result) > 1e-3:
        raise RuntimeError(f"The losses differ: {laps['ours'].result} and {laps['peer'].result}")
    return {
        **ratio("criterion_speedup", laps["peer"], laps["ours"]),
        **ratio("criterion_time_for_4x_batch", laps["ours_64"], laps["ours"]),
        "criterion_5_calls": {name: lap.summary() for name, lap in laps.items()},
    }
