"""Batches of images and boxes."""

import random
from collections.abc import Callable, Sequence
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from detr import Targets
from gal_det.adapters.detection.augment import Augmentation, Scene, spliced
from gal_det.adapters.detection.targets import FullTargets
from gal_det.adapters.own_augmentation import Augment, with_objects
from gal_det.adapters.pixels import PixelCache, resize_with_torch
from gal_det.adapters.protocol import Batch
from gal_det.data.images.boxes import BoxSet
from gal_det.pipeline.resizing import Resizing, fitted_size, read_at_size, size_of
from gal_det.structures.geometry import UNIT, Affine, Size, centres, sides, whole

_LEAST_SIDE = 1e-6  # of a target, as a share of its image


def centred(shares: np.ndarray) -> Tensor:
    """Return corners as the losses take them: centres and sizes."""
    boxes = np.hstack([centres(shares), sides(shares).clip(min=_LEAST_SIDE)])
    return torch.from_numpy(boxes).float()


def as_targets(scenes: Sequence[Scene]) -> Targets:
    """Return the scenes' objects as the tensors that the losses take."""
    labels, boxes = [], []
    for scene in scenes:
        labels.append(torch.from_numpy(scene.objects.labels))
        boxes.append(centred(scene.objects.resized(scene.size, UNIT).boxes))
    return Targets.pad(labels, boxes)


def stack_images(images: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
    """Pad (3, h, w) images to one size. Return them, and a mask of the padding if there is any."""
    height, width = (max(image.shape[axis] for image in images) for axis in (1, 2))
    if all(image.shape[1:] == (height, width) for image in images):
        return torch.stack([image.contiguous() for image in images]), None
    batch = images[0].new_zeros(len(images), 3, height, width)
    padding = torch.ones(len(images), height, width, dtype=torch.bool, device=batch.device)
    for index, image in enumerate(images):
        batch[index, :, : image.shape[1], : image.shape[2]] = image
        padding[index, : image.shape[1], : image.shape[2]] = False
    return batch, padding


def unstack_images(batch: Tensor, padding: Tensor | None) -> list[Tensor]:
    """Undo `stack_images`."""
    if padding is None:
        return list(batch)
    heights = (~padding[:, :, 0]).sum(1).tolist()
    widths = (~padding[:, 0]).sum(1).tolist()
    return [image[:, :h, :w] for image, h, w in zip(batch, heights, widths, strict=True)]


def as_batch(scenes: Sequence[Scene]) -> Batch[Targets]:
    targets = as_targets(scenes)
    return Batch(stack_images([scene.image for scene in scenes]), targets, targets.counts)


class Placed(NamedTuple):
    scene: Scene
    origin: Affine  # from shares of the scene to shares of the image that it was made from


class BoxDataset:
    """With an `augmentation` for training. Else images are resized as `resized` says, or to
    `test_size`: the shorter side and the longest. Labels from `classes` on are unknown to the
    model, and are no targets. Its scenes have outlines only if it is `outlined`."""

    def __init__(
        self,
        data: BoxSet,
        classes: int,
        augmentation: Augmentation | None,
        test_size: tuple[int, int],
        *,
        grouped: bool = True,
        cache_mb: int = 0,
        resized: Callable[[Size], Size] | None = None,
        resizing: Resizing | None = None,
        augment: Augment | None = None,
        outlined: bool = False,
    ) -> None:
        self.augment = augment  # the user's, which comes before our own
        self.data, self.classes = data, classes
        self._labelled = data if outlined else data.without_shapes()
        self.augmentation, self.test_size = augmentation, test_size
        self._resized, self._resizing = resized, None if augmentation else resizing
        self.groups = (data.sizes[:, 0] > data.sizes[:, 1]).astype(int) if grouped else None
        self._cache = self._cache_for(self._decoded_size, cache_mb)
        self._partners = np.flatnonzero(~data.is_set_aside).tolist()  # for splicing
        self._size_divisibility = 0
        sizes = map(data.size, range(len(data)))
        if augmentation and not augmentation.has_one_size(sizes):
            self._size_divisibility = augmentation.size_divisibility

    def _cache_for(self, size_at: Callable[[int], Size], budget_mb: int) -> PixelCache:
        images = len(self.data)
        sample = range(0, images, images // 200 + 1)
        pixels = np.mean([np.prod(size_at(index)) for index in sample]) * images
        return PixelCache(float(pixels), budget_mb)

    def name(self, index: int) -> str:
        return self.data.file(index)

    def _decoded_size(self, index: int) -> Size:
        size = self.data.size(index)
        if self.augmentation is None:
            return self._resized(size) if self._resized else fitted_size(size, *self.test_size)
        return self.augmentation.needed_size(size)

    def _decode(self, index: int) -> np.ndarray:
        read = partial(self.data.image, index)
        return read_at_size(read, self._decoded_size(index), self._resizing, resize_with_torch)

    def _with_objects(self, index: int, pixels: np.ndarray) -> Scene:
        objects = self._labelled[index].without_crowds()
        objects = objects[objects.labels < self.classes]
        objects = objects.resized(self.data.size(index), size_of(pixels))
        return Scene(torch.from_numpy(pixels).permute(2, 0, 1), objects)

    def _source(self, index: int) -> Scene:
        return self._with_objects(index, self._cache.get(index, self._decode))

    def _as_user_augments(self, scene: Scene, rng: random.Random) -> Scene:
        if not self.augment:
            return scene
        return Scene(*with_objects(self.augment, *scene, rng.getrandbits(31)))

    def _augmented(self, index: int, augmentation: Augmentation, rng: random.Random) -> Placed:
        source = self._as_user_augments(self._source(index), rng)
        scene, placing = augmentation.placed(source, rng, self.data.size(index))
        shares = placing.inverse().then(Affine.resizing(source.size, UNIT))
        return Placed(scene, Affine.resizing(UNIT, scene.size).then(shares))

    def _placed(self, index: int, seed: int | None) -> Placed:
        augmentation = self.augmentation
        if augmentation is None or seed is None:
            scene = self._source(index)
            scene = Scene(scene.image, scene.objects.clipped(whole(scene.size)))
            return Placed(scene, Affine.resizing(UNIT, UNIT))
        rng = random.Random(seed)
        scene, origin = self._augmented(index, augmentation, rng)
        if rng.random() < augmentation.splice:
            # Another tile of the same image needs no second decoding.
            other = index if augmentation.tiling else rng.choice(self._partners)
            if self.data.is_partly_labelled:  # both halves must be labelled for the same classes
                is_alike = (self._unlabelled(index) == self._unlabelled(other)).all()
                other = other if is_alike else index
            scene = spliced(scene, self._augmented(other, augmentation, rng).scene, rng)
        return Placed(scene, origin)

    def scene(self, index: int, seed: int | None) -> Scene:
        """Return an image as the model gets it. With a `seed`, a training dataset augments it."""
        return self._placed(index, seed).scene

    def _unlabelled(self, index: int) -> np.ndarray:
        """Tell which classes take no loss from an image. One that it has objects of does."""
        unlabelled = self.data.unlabelled(index)
        unlabelled[self.data.labels[self.data.rows_of(index)]] = False
        return unlabelled[: self.classes]

    def views(self, indices: Sequence[int], seeds: Sequence[int] | None) -> tuple[Batch, list]:
        scenes = [self.scene(*sample) for sample in zip_longest(indices, seeds or ())]
        return as_batch(scenes), [None] * len(scenes)

    def completed(
        self,
        batch: Batch,
        indices: Sequence[int],
        seeds: Sequence[int] | None,
        notes: Sequence,
    ) -> Batch:
        if not self.data.is_partly_labelled:
            return batch
        unlabelled = torch.from_numpy(np.array([self._unlabelled(index) for index in indices]))
        return batch._replace(targets=FullTargets.of(batch.targets)._replace(unlabelled=unlabelled))

    def load(self, indices: Sequence[int], seeds: Sequence[int] | None) -> Batch:
        batch, notes = self.views(indices, seeds)
        batch = self.completed(batch, indices, seeds, notes)
        return batch._replace(size_divisibility=self._size_divisibility)
