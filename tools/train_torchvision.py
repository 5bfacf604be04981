#!/usr/bin/env python3
"""Trains a torchvision detector from scratch for a given time, as a yardstick for fast_tiny.yaml.

It gets that config's data, augmentation, optimizer, moving average and scoring; the cosine schedule
runs over the time instead of over steps.
"""

import argparse
import math
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

from gal_det.adapters.detection.task import build_detection
from gal_det.adapters.task import task_named
from gal_det.config.data_options import read_splits
from gal_det.config.written import pairs
from gal_det.runs import building
from gal_det.runs.request import Request

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import torch
from torchvision.models import detection
from torchvision.models.detection.backbone_utils import resnet_fpn_backbone

from gal_det.adapters.detection.detected import Detected
from gal_det.engine.cores import keep_freed_memory
from gal_det.engine.ema import MovingAverage
from gal_det.engine.sampling import Sampler
from gal_det.vision.geometry import UNIT
from gal_det.vision.objects import Objects

MODELS = ("ssdlite", "faster_rcnn_mobilenet", "fcos_resnet18")


def build(name: str, classes: int, shorter: int, longest: int) -> Any:
    size = {"min_size": shorter, "max_size": longest}
    if name == "ssdlite":
        # With its own momentum of 0.03, batch statistics lag too far behind in a short run.
        norm = partial(torch.nn.BatchNorm2d, eps=1e-3, momentum=0.2)
        return detection.ssdlite320_mobilenet_v3_large(
            num_classes=classes, weights_backbone=None, norm_layer=norm
        )
    if name == "faster_rcnn_mobilenet":
        return detection.fasterrcnn_mobilenet_v3_large_320_fpn(
            num_classes=classes, weights_backbone=None, box_batch_size_per_image=64, **size
        )
    backbone = resnet_fpn_backbone(
        backbone_name="resnet18",
        weights=None,
        norm_layer=torch.nn.BatchNorm2d,
        trainable_layers=5,
        returned_layers=[3, 4],
    )
    anchors = detection.anchor_utils.AnchorGenerator(((16,), (32,), (64,)), ((1.0,),) * 3)
    head = detection.fcos.FCOSHead(backbone.out_channels, 1, classes, num_convs=1)
    return detection.FCOS(
        backbone, classes, anchor_generator=anchors, head=head, score_thresh=0.05, **size
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=MODELS, required=True)
    parser.add_argument("--seconds", type=float, required=True)
    parser.add_argument("--data", required=True)
    parser.add_argument("overrides", nargs="*", metavar="KEY VALUE")
    args = parser.parse_args()
    keep_freed_memory()
    cfg = Request("detection/fast_tiny.yaml", args.data, pairs(args.overrides)).config()
    splits = read_splits(cfg)
    adapter = build_detection(cfg, task_named(cfg.TASK).learn_facts(cfg, splits.train))
    train, test = adapter.feed(splits.train, training=True), adapter.feed(splits.test)
    torch.manual_seed(cfg.SEED)
    model = build(args.model, len(adapter.class_names) + 1, *adapter.preprocessing.sides)
    model.to(memory_format=torch.channels_last)
    optimizer = building.build_solver(cfg).build(model.named_parameters())
    average, precision = (
        MovingAverage(model, cfg.SOLVER.EMA_DECAY),
        building.precision(cfg, torch.device("cpu")),
    )

    sampler = Sampler(len(train.data), cfg.SOLVER.IMS_PER_BATCH, cfg.SEED, train.groups)
    start = time.monotonic()
    for step, (order,) in enumerate(sampler.orders(range(10**9), 1, range(1))):
        done = (time.monotonic() - start) / args.seconds
        if done >= 1:
            break
        for group in optimizer.param_groups:
            group["lr"] = group["initial_lr"] * min(20 * done, (1 + math.cos(math.pi * done)) / 2)
        scenes = list(map(train.scene, order.indices, order.seeds or ()))
        targets = [
            {
                "labels": torch.tensor(objects.labels + 1),
                "boxes": torch.tensor(objects.boxes).float(),
            }
            for _, objects in scenes
        ]
        with torch.autocast("cpu", precision, enabled=precision is not None):
            loss = sum(model([image / 255 for image, _ in scenes], targets).values())
        torch.as_tensor(loss).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), building.clip_value(cfg))
        optimizer.step()
        optimizer.zero_grad()
        average.update(step)

    found = []
    for index in range(len(test.data)):
        scene = test.scene(index, None)
        with torch.no_grad():
            (out,) = average.model([scene.image / 255])
        objects = Objects(out["boxes"].numpy(), out["labels"].numpy() - 1, out["scores"].numpy())
        found.append(Detected(objects[objects.labels >= 0].resized(scene.size, UNIT)))
    print(f"{args.model} after {step} steps:\n{adapter.score(test, found).text}")


if __name__ == "__main__":
    main()
