"""Batches that also hold their images in detail, for the second look."""

import random
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch.utils.data import get_worker_info

from gal_det.adapters.detection.augment import Scene
from gal_det.adapters.detection.dataset import BoxDataset, as_batch
from gal_det.adapters.detection.targets import FullTargets, Original
from gal_det.adapters.protocol import Batch
from gal_det.pipeline.preprocessing import Preprocessing
from gal_det.structures.geometry import UNIT, Affine, Size, grown, shared_areas, whole

# How far a crop may reach beyond its object, and beyond the detector's input, in their own sizes.
_OBJECT_REACH, _INPUT_REACH = 1.0, 0.2


class _ViewNote(NamedTuple):
    """How a view was made, in the plain numbers that a cache can keep."""

    matrix: list[list[float]]
    shift: list[float]
    seed: int | None


def _cut_out(scene: Scene, origin: Affine, seed: int) -> Original:
    """Keep only what a crop may show, so that a batch of tiles does not hold whole images."""
    seen = grown(origin.of_boxes(whole(UNIT)[None]), _INPUT_REACH)
    objects = scene.objects.clipped(whole(scene.size))
    objects = objects[shared_areas(objects.boxes, seen)[:, 0] > 0]
    wanted = np.vstack([seen, grown(objects.boxes, _OBJECT_REACH)])
    low = np.floor(wanted[:, :2].min(axis=0)).clip(0, np.subtract(scene.size, 1)).astype(int)
    high = np.ceil(wanted[:, 2:].max(axis=0)).clip(low + 1, scene.size).astype(int)
    pixels = scene.image.permute(1, 2, 0)[low[1] : high[1], low[0] : high[0]]
    shift = Affine.between([*low, *high], whole(high - low))
    return Original(pixels, objects.moved(shift), origin.then(shift), seed=seed)


def _in_one_block(originals: Sequence[Original]) -> list[Original]:
    """Copy the pixels into one piece of memory, which a loader worker hands over at once."""
    if not get_worker_info():
        return list(originals)
    counts = [original.pixels.numel() for original in originals]
    parts = originals[0].pixels.new_empty(sum(counts)).split(counts)
    return [
        original._replace(pixels=part.view(original.pixels.shape).copy_(original.pixels))
        for original, part in zip(originals, parts, strict=True)
    ]


class RoiDataset(BoxDataset):
    """A dataset whose targets are `FullTargets`. A cache keeps its views, but no originals."""

    def __init__(
        self, inputs: Preprocessing, look_cache_mb: int, *arguments: object, **options: object
    ) -> None:
        """Build the dataset. The `arguments` and `options` are those of `BoxDataset`."""
        super().__init__(*arguments, **options)  # type: ignore[arg-type]
        self._inputs = inputs
        self._originals = self._cache_for(self._look_size, look_cache_mb)

    def _look_size(self, index: int) -> Size:
        return self._inputs.look_size(self.data.size(index))

    def _decode_original(self, index: int) -> np.ndarray:
        return np.array(self.data.image(index, self._look_size(index)))

    def _in_detail(self, index: int) -> np.ndarray:
        if self._inputs.tiling and self._look_size(index) == self._decoded_size(index):
            return self._cache.get(index, self._decode)
        return self._originals.get(index, self._decode_original)

    def _original(self, index: int, seed: int | None, note: _ViewNote) -> Original:
        pixels = self._in_detail(index)
        scene = self._with_objects(index, pixels)
        if seed is None or note.seed is None:
            inputs = self._inputs.inputs_of(self.data.size(index))
            origin = Affine.resizing(UNIT, scene.size)
            return Original(torch.from_numpy(pixels), scene.objects, origin, inputs)
        scene = self._as_user_augments(scene, random.Random(note.seed))
        shares = Affine(np.array(note.matrix), np.array(note.shift))
        original = _cut_out(scene, shares.then(Affine.resizing(UNIT, scene.size)), seed)
        if not self.data.is_partly_labelled:
            return original
        return original._replace(unlabelled=self._unlabelled(index))

    def views(
        self, indices: Sequence[int], seeds: Sequence[int] | None
    ) -> tuple[Batch, list[_ViewNote]]:
        scenes, notes = [], []
        for index, seed in zip_longest(indices, seeds or ()):
            scene, origin = self._placed(index, seed)
            scenes.append(scene)
            notes.append(_ViewNote(origin.matrix.tolist(), origin.shift.tolist(), seed))
        return as_batch(scenes), notes

    def completed(
        self,
        batch: Batch,
        indices: Sequence[int],
        seeds: Sequence[int] | None,
        notes: Sequence[_ViewNote],
    ) -> Batch:
        originals = [self._original(*sample) for sample in zip_longest(indices, seeds or (), notes)]
        targets = FullTargets.of(super().completed(batch, indices, seeds, notes).targets)
        return batch._replace(targets=targets._replace(originals=_in_one_block(originals)))
