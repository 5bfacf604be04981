"""Calling a user's `augment=`, with every usual random generator seeded by the sample."""

import random
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchvision.tv_tensors import BoundingBoxes

from gal_det.errors import UserError
from gal_det.vision.geometry import has_area, whole
from gal_det.vision.objects import Objects

Augment = Callable[[Tensor, Any], tuple[Any, Any]]


def _seeded(augment: Augment, image: Tensor, boxes: Tensor | None, seed: int) -> tuple[Tensor, Any]:
    python = random.getstate()
    numpy = np.random.get_state()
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


def with_objects(
    augment: Augment, image: Tensor, objects: Objects, seed: int
) -> tuple[Tensor, Objects]:
    """Augment an image with its objects. Those that end up empty are dropped."""
    corners = torch.from_numpy(objects.boxes).float()
    given = BoundingBoxes(corners, format="XYXY", canvas_size=(image.shape[1], image.shape[2]))
    image, boxes = _seeded(augment, image, given, seed)
    if np.shape(boxes) != objects.boxes.shape:
        raise UserError("augment must give every box back, in order. An empty one is dropped.")
    objects = replace(objects, boxes=np.asarray(boxes, float))
    objects = objects.clipped(whole((image.shape[2], image.shape[1])))
    return image, objects[has_area(objects.boxes)]


def without_boxes(augment: Augment, image: Tensor, seed: int) -> Tensor:
    return _seeded(augment, image, None, seed)[0]
