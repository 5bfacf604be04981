"""Batches of labelled images."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import cast

import numpy as np
import torch
from PIL import Image

from gal_det.adapters.own_augmentation import Augment, without_boxes
from gal_det.adapters.pixels import PixelCache, as_tensor
from gal_det.adapters.protocol import Batch
from gal_det.data.images.labelled import LabelledImages
from gal_det.pipeline.resizing import centre_crop


@dataclass(frozen=True)
class Transform:
    """See `INPUT` in config/keys.py. Images are (size, size, 3) uint8 arrays."""

    size: int
    test_crop: float = 1.0
    flip: str = "none"
    shift: int = 0
    resized_crop: bool = False
    rand_augment: str = ""
    erasing: float = 0.0
    unmirrored: tuple[int, ...] = ()  # labels

    def centre(self, image: Image.Image) -> np.ndarray:
        return centre_crop(image, self.size, self.test_crop)

    @cached_property
    def _library_steps(self) -> list[Callable]:
        from timm.data import RandomResizedCropAndInterpolation, rand_augment_transform
        from torchvision.transforms import v2

        crop = RandomResizedCropAndInterpolation(self.size) if self.resized_crop else None
        steps: list[Callable] = [crop or (lambda image: Image.fromarray(self.centre(image)))]
        if self.rand_augment:
            shift = {"translate_const": int(0.45 * self.size)}
            steps.append(rand_augment_transform(self.rand_augment, shift))
        return [*steps, v2.PILToTensor(), v2.RandomErasing(self.erasing, value=127)]

    @property
    def is_heavy(self) -> bool:
        return bool(self.resized_crop or self.rand_augment or self.erasing)

    def heavy(self, image: Image.Image, seed: int) -> np.ndarray:
        """Apply timm's and torchvision's transforms, after seeding the global generators that they
        draw from."""
        random.seed(seed + 1)
        np.random.seed(seed)
        torch.default_generator.manual_seed(seed)
        pixels = reduce(lambda x, step: step(x), self._library_steps, image)
        return cast(torch.Tensor, pixels).permute(1, 2, 0).numpy()

    def light(self, images: np.ndarray, seeds: Sequence[int], labels: Sequence[int]) -> np.ndarray:
        """Flip and shift a batch. Each image's seed, a random number itself, gives the choices."""
        edge = (self.shift, self.shift)
        padded = np.pad(images, ((0, 0), edge, edge, (0, 0)), mode="reflect")
        for index, seed in enumerate(seeds):
            y, x = divmod((seed >> 2) % (2 * self.shift + 1) ** 2, 2 * self.shift + 1)
            image = padded[index, y : y + self.size, x : x + self.size]
            flip = "none" if labels[index] in self.unmirrored else self.flip
            if seed & 1 and flip in ("horizontal", "both"):
                image = image[:, ::-1]
            images[index] = image[::-1] if seed & 2 and flip in ("vertical", "both") else image
        return images


class LabelDataset:
    groups = None

    def __init__(
        self,
        data: LabelledImages,
        transform: Transform,
        cache_mb: int,
        augment: Augment | None = None,
    ) -> None:
        self.augment = augment  # the user's, which comes before our own
        self.data, self.transform = data, transform
        self._cache = PixelCache(len(data) * transform.size**2, cache_mb)

    def name(self, index: int) -> str:
        return self.data.name(index)

    def _centre(self, index: int) -> np.ndarray:
        return self.transform.centre(self.data.image(index))

    def _augmented(self, index: int, seed: int) -> np.ndarray:
        image = self.data.image(index)
        if self.augment:
            pixels = without_boxes(self.augment, as_tensor(image), seed)
            image = Image.fromarray(pixels.permute(1, 2, 0).numpy())
        return self.transform.heavy(image, seed)

    def load(self, indices: Sequence[int], seeds: Sequence[int] | None) -> Batch:
        if seeds and (self.transform.is_heavy or self.augment):
            images = np.stack(list(map(self._augmented, indices, seeds)))
        else:
            images = np.stack([self._cache.get(index, self._centre) for index in indices])
        labels = torch.from_numpy(self.data.labels[list(indices)])
        if seeds:
            images = self.transform.light(images, seeds, labels.tolist())
        pixels = torch.from_numpy(images).permute(0, 3, 1, 2).contiguous()
        return Batch((pixels,), labels, [1] * len(indices))
