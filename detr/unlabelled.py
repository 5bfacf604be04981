"""Images that are labelled for only some of the classes."""

import torch
from torch import Tensor

from detr.architecture import ClassLoss

IMPOSSIBLE = -100.0  # a logit whose probability is 0 in float32


def excused(logits: Tensor, unlabelled: Tensor, class_loss: ClassLoss) -> Tensor:
    """Return (..., B, Q, C) logits that take no loss for each image's (B, classes) `unlabelled`
    classes. Under a softmax, those classes count as "no object"."""
    is_unlabelled = unlabelled[:, None]
    if class_loss == "focal":
        return logits.masked_fill(is_unlabelled, IMPOSSIBLE)
    classes, no_object = logits[..., :-1], logits[..., -1:]
    merged = torch.cat([classes.masked_fill(~is_unlabelled, IMPOSSIBLE), no_object], dim=-1)
    labelled = classes.masked_fill(is_unlabelled, IMPOSSIBLE)
    return torch.cat([labelled, merged.logsumexp(dim=-1, keepdim=True)], dim=-1)
