#!/usr/bin/env python3
"""Measures gal-det against its peers, as ratios in one run. Needs `pip install '.[dev]'`.

Run it on an idle machine. docs/performance.md says what each figure is.
"""

import argparse
import json
import platform
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import torch
from benchmarks import (
    coco,
    detector,
    discovery,
    features,
    gpu_step,
    launches,
    overhead,
    predicting,
    real_weights,
    serving,
    sharing,
    studies,
)

from gal_det.files import write_json

PARTS = {
    "train": detector.training,
    "compile": detector.compiled_training,
    "gpu_step": gpu_step.measure,
    "launches": launches.measure,
    "sharing": sharing.measure,
    "infer": detector.inference,
    "one_image": predicting.one_image,
    "yolo": predicting.against_yolo,
    "serve": serving.measure,
    "features": features.measure,
    "criterion": detector.criterion,
    "gal": overhead.measure,
    "eval": coco.evaluation,
    "classes": coco.many_classes,
    "weights": real_weights.measure,
    "data": coco.loading,
    "discovery": discovery.measure,
    "study": studies.measure,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, required=True, metavar="FILE.json")
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--rounds", type=int, default=7, help="more for short work, fewer for long")
    args = parser.parse_args()
    results: dict[str, Any] = {
        "machine": {
            "cpu": platform.processor() or platform.machine(),
            "threads": torch.get_num_threads(),
            "torch": torch.__version__,
        }
    }
    for name in args.only:
        found = PARTS[name](args.rounds)
        print(json.dumps(found, indent=2), flush=True)
        results |= found
        write_json(args.output, results)


if __name__ == "__main__":
    main()
