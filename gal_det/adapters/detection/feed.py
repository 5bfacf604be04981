"""Batches of images and boxes."""

import random
from collections.abc import Callable, Sequence
from functools import partial
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor

from detr import Targets
from gal_det.adapters.detection.augment import Augmentation, Sample, centred, fitted_size, splice
from gal_det.adapters.detection.resizing import Resizing, read_resized
from gal_det.adapters.own_augmentation import Augment, with_boxes
from gal_det.adapters.pixels import PixelCache
from gal_det.adapters.protocol import Batch
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.files import Size


def stack_images(images: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
    """(3, h, w) images padded to one size, and a mask that is true on padding, if there is any."""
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
    """The reverse of `stack_images`."""
    if padding is None:
        return list(batch)
    heights, widths = (~padding[:, :, 0]).sum(1).tolist(), (~padding[:, 0]).sum(1).tolist()
    return [image[:, :h, :w] for image, h, w in zip(batch, heights, widths, strict=True)]


class BoxFeed:
    """With an `augmentation` for training. Else images are resized as `resized` says, or to
    `test_size`: the shorter side and the longest. Labels from `classes` on are unknown to the
    model, and are no targets."""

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
        learned: int = 0,
    ) -> None:
        self.augment = augment  # the user's, which comes before our own
        self.learned = learned  # the images of the training split, if this is a sample of it
        self.data, self.classes = data, classes
        self.augmentation, self.test_size = augmentation, test_size
        self._resized, self._resizing = resized, None if augmentation else resizing
        self.groups = (data.sizes[:, 0] > data.sizes[:, 1]).astype(int) if grouped else None
        sample = range(0, len(data), len(data) // 200 + 1)
        pixels = np.mean([np.prod(self._decoded_size(index)) for index in sample]) * len(data)
        self._cache = PixelCache(float(pixels), cache_mb)

    def name(self, index: int) -> str:
        return self.data.file(index)

    def _decoded_size(self, index: int) -> Size:
        size = self.data.size(index)
        if self.augmentation is None:
            return self._resized(size) if self._resized else fitted_size(size, *self.test_size)
        return self.augmentation.needed_size(size)

    def _decode(self, index: int) -> np.ndarray:
        read, size = partial(self.data.image, index), self._decoded_size(index)
        return read_resized(read, size, self._resizing).permute(1, 2, 0).numpy()

    def _source(self, index: int) -> tuple[Tensor, np.ndarray, np.ndarray]:
        image = torch.from_numpy(self._cache.get(index, self._decode)).permute(2, 0, 1)
        corners, labels = self.data.objects(index)
        known = labels < self.classes
        return image, labels[known], corners[known] / np.tile(self.data.sizes[index], 2)

    def sample(self, index: int, seed: int | None) -> tuple[Tensor, Tensor, Tensor]:
        """A (3, H, W) uint8 image, its labels, and its boxes as relative centres and sizes."""
        augmentation = self.augmentation
        if augmentation is None or seed is None:
            image, labels, corners = self._source(index)
            boxes = centred(corners.clip(0, 1).reshape(-1, 2, 2))
        else:
            rng = random.Random(seed)

            def augmented(index: int) -> Sample:
                source = self._source(index)
                if self.augment:
                    source = with_boxes(self.augment, *source, rng.getrandbits(31))
                return augmentation(*source, rng, self.data.size(index))

            image, labels, boxes = first = augmented(index)
            if rng.random() < augmentation.splice:
                # Another tile of the same image needs no second decoding.
                other = index if augmentation.tiling else rng.randrange(len(self.data))
                image, labels, boxes = splice(first, augmented(other), rng)
        return image, torch.from_numpy(labels), torch.from_numpy(boxes).float()

    def load(self, indices: Sequence[int], seeds: Sequence[int] | None) -> Batch:
        pairs = zip_longest(indices, seeds or ())
        images, labels, boxes = zip(
            *(self.sample(index, seed) for index, seed in pairs), strict=True
        )
        targets = Targets.pad(labels, boxes)
        return Batch(stack_images(images), targets, targets.counts)
