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
from gal_det.structures.geometry import Affine, Size, centres, has_area, whole
from gal_det.structures.objects import Objects

Augment = Callable[[Tensor, Any], tuple[Any, Any]]

_PROBES = 7  # along each side
_PROBE_REACH, _MOST_BEND = 1.0, 2.0  # pixels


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


def _probes(size: Size) -> np.ndarray:
    """Return small boxes on a grid over the image."""
    steps = (np.arange(_PROBES) + 0.5) / _PROBES
    points = np.stack(np.meshgrid(steps, steps), axis=2).reshape(-1, 2) * size
    return np.hstack([points - _PROBE_REACH, points + _PROBE_REACH])


def _movement(before: np.ndarray, after: np.ndarray, size: Size) -> Affine | None:
    """Return the map that took the probes where they are, or None if too few are left to tell."""
    is_whole = has_area(after) & (after[:, :2] > 0).all(axis=1) & (after[:, 2:] < size).all(axis=1)
    source = np.column_stack([centres(before), np.ones(len(before))])[is_whole]
    target = centres(after)[is_whole]
    numbers, _, rank, _ = np.linalg.lstsq(source, target)
    if rank < 3:
        return None
    if np.abs(source @ numbers - target).max() > _MOST_BEND:
        raise UserError(
            "With masks or other shapes, augment may crop, resize, mirror, turn and shear, but this"
            " one bends the image, which they cannot follow."
        )
    return Affine(numbers[:2].T, numbers[2])


def with_objects(
    augment: Augment, image: Tensor, objects: Objects, seed: int
) -> tuple[Tensor, Objects]:
    """Augment an image with its objects. Those that end up empty are dropped. The function moves
    only boxes, so for other shapes it gets some more, which show what it did."""
    height, width = image.shape[1:]
    has_shapes = objects.outlines is not None or objects.extras
    probes = _probes((width, height)) if has_shapes else np.zeros((0, 4))
    corners = torch.from_numpy(np.vstack([objects.boxes, probes])).float()
    given = BoundingBoxes(corners, format="XYXY", canvas_size=(height, width))
    image, boxes = _seeded(augment, image, given, seed)
    if np.shape(boxes) != given.shape:
        raise UserError("augment must give every box back, in order. An empty one is dropped.")
    size = image.shape[2], image.shape[1]
    boxes, moved_probes = np.split(np.asarray(boxes, float), [len(objects)])
    if len(probes):
        movement = _movement(probes, moved_probes, size)
        if movement:
            objects = objects.moved(movement)
        else:
            for field in ["outlines"] * (objects.outlines is not None) + [*(objects.extras or ())]:
                objects = objects.with_shapes(field, [None] * len(boxes))
    objects = replace(objects, boxes=boxes).clipped(whole(size))
    return image, objects[has_area(objects.boxes)]


def without_boxes(augment: Augment, image: Tensor, seed: int) -> Tensor:
    return _seeded(augment, image, None, seed)[0]
