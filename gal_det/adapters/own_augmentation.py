"""Calling a user's `augment=`, with every usual random generator seeded by the sample."""

import random
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchvision.tv_tensors import BoundingBoxes

from gal_det.errors import UserError

Augment = Callable[[Tensor, Any], tuple[Any, Any]]


def _seeded(augment: Augment, image: Tensor, boxes: Tensor | None, seed: int) -> tuple[Tensor, Any]:
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            random.seed(seed + 2)  # apart from the numbers of our own augmentation
            np.random.seed(seed % 2**32)
            torch.default_generator.manual_seed(seed + 2)
            result = augment(image.clone(), boxes)  # the image may be a cache's own
    except Exception as error:
        raise UserError(f"augment failed: {error!r}") from error
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
    new = result[0] if isinstance(result, tuple | list) and len(result) == 2 else None
    if not (isinstance(new, Tensor) and new.dtype == torch.uint8 and new.shape[:-2] == (3,)):
        raise UserError("augment must give (image, boxes), with a (3, H, W) uint8 tensor first.")
    return new.as_subclass(Tensor), result[1]


def with_boxes(
    augment: Augment, image: Tensor, labels: np.ndarray, shares: np.ndarray, seed: int
) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """Corners come and go as shares of the image. Boxes that end up empty are dropped."""
    height, width = image.shape[1:]
    pixels = torch.from_numpy(shares * ([width, height] * 2)).float()
    given = BoundingBoxes(pixels, format="XYXY", canvas_size=(height, width))
    image, boxes = _seeded(augment, image, given, seed)
    if np.shape(boxes) != shares.shape:
        raise UserError("augment must give every box back, in order. An empty one is dropped.")
    shares = (np.asarray(boxes, float) / (image.shape[:0:-1] * 2)).clip(0, 1)
    kept = (shares[:, 2:] > shares[:, :2]).all(axis=1)
    return image, labels[kept], shares[kept]


def without_boxes(augment: Augment, image: Tensor, seed: int) -> Tensor:
    return _seeded(augment, image, None, seed)[0]
