"""From the model's outputs to scored boxes in pixels."""

from typing import NamedTuple

import torch
from torch import Tensor

from detr.architecture import ClassLoss, Outputs
from detr.boxes import corners


class Detections(NamedTuple):
    """Best first."""

    scores: Tensor  # (B, K)
    labels: Tensor  # (B, K)
    boxes: Tensor  # (B, K, 4): x0, y0, x1, y1


def postprocess(outputs: Outputs, sizes: Tensor, class_loss: ClassLoss, limit: int) -> Detections:
    """Return the best `limit` detections per image, scaled to (B, 2) `sizes` given as width,
    height.

    Under softmax a query gives its likeliest class; under the focal loss it may give several.
    Boxes are not clipped to the image.
    """
    logits, boxes = outputs.logits[-1], outputs.boxes[-1]
    if class_loss == "softmax":
        scores, labels = logits.softmax(-1)[..., :-1].max(-1)
        scores, queries = scores.topk(torch.sym_min(limit, scores.shape[1]))
        labels = labels.gather(1, queries)
    else:
        scores = logits.sigmoid().flatten(1)
        scores, pairs = scores.topk(torch.sym_min(limit, scores.shape[1]))
        queries = pairs.div(logits.shape[-1], rounding_mode="trunc")  # OpenCV cannot run `//`
        labels = pairs % logits.shape[-1]
    chosen = corners(boxes).gather(1, queries[..., None].expand(-1, -1, 4))
    return Detections(scores, labels, chosen * sizes.repeat(1, 2)[:, None])
