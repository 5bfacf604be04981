"""COCO's trained DETR in our `detr/` and our scoring, against transformers and pycocotools.

`GAL_DET_COCO` names a COCO annotation file; docs/performance.md says which one was used.
"""

import contextlib
import io
import os
import tempfile
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

import gal_det
from gal_det.checkpoint.hub import COCO_DETR, find_folder
from gal_det.data.problems import ReadOptions
from gal_det.data.splits.loading import load_splits
from gal_det.data.splits.sources import Sources


@torch.no_grad()
def _theirs(labels: str) -> float:
    from transformers import AutoImageProcessor, AutoModelForObjectDetection

    folder, records = find_folder(COCO_DETR)[0], []
    model = AutoModelForObjectDetection.from_pretrained(folder).eval()
    processor = AutoImageProcessor.from_pretrained(folder)
    data = load_splits(Sources((), test=[labels]), "detection", ReadOptions(), test_only=True).test
    for index, key in enumerate(data.image_ids):
        image = Image.open(data.file(index)).convert("RGB")
        outputs = model(**processor(images=image, return_tensors="pt"))
        (found,) = processor.post_process_object_detection(outputs, 0.0, [image.size[::-1]])
        columns = (found[name].tolist() for name in ("scores", "labels", "boxes"))
        for score, label, (x, y, right, bottom) in zip(*columns, strict=True):
            box = [x, y, right - x, bottom - y]
            records.append({"image_id": key, "category_id": label, "bbox": box, "score": score})
    with contextlib.redirect_stdout(io.StringIO()):
        truth = COCO(labels)
        truth.dataset.setdefault("info", {})
        scorer = COCOeval(truth, truth.loadRes(records), "bbox")
        scorer.evaluate()
        scorer.accumulate()
        scorer.summarize()
    return 100 * float(scorer.stats[0])


def measure(_: int) -> dict[str, Any]:
    if not (labels := os.environ.get("GAL_DET_COCO")):
        return {"real_weights": "skipped, as GAL_DET_COCO is not set"}
    with tempfile.TemporaryDirectory() as folder:
        keys = {"MODEL.WEIGHTS": COCO_DETR, "DATASETS.TEST": labels, "OUTPUT_DIR": Path(folder)}
        ours = gal_det.train(overrides=keys, eval_only=True, verbose=False).results["AP"]
    return {"real_weights": {"ours": ours, "peer": _theirs(labels)}}
