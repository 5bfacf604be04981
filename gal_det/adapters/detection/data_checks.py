"""Warnings about a split that a detector's config does not suit."""

import logging

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.errors import UserError, some
from gal_det.pipeline.preprocessing import Preprocessing
from gal_det.structures.geometry import Size

log = logging.getLogger(__name__)

_TINY_SIDE, _MANY_TINY = 4, 0.25  # pixels, and a share of the objects


def check_classes(data: BoxSet, aligned: BoxSet, class_names: list[str]) -> None:
    """`aligned` is the data with the model's `class_names` first."""
    if not set(data.class_names) & set(class_names):
        raise UserError(
            f"The model's classes ({some(class_names)}) and the data's"
            f" ({some(data.class_names)}) have no name in common. Rename them, or fine-tune."
        )
    labels = np.unique(aligned.labels)
    if unknown := [aligned.class_names[label] for label in labels[labels >= len(class_names)]]:
        log.warning("Classes that the model was not trained on score 0: %s", some(unknown))


def warn_of_crowded_images(data: BoxSet, most: int, limit: str) -> None:
    """`limit` names what allows only the `most` objects, at `%d`, and says what to do."""
    counts = data.objects_per_image()
    if counts.max() > most:
        log.warning(
            "%d of %d images have more objects (up to %d) than %s.",
            *((counts > most).sum(), len(data), counts.max(), limit % most),
        )


def warn_of_tiny_objects(data: BoxSet, how: Preprocessing) -> None:
    def area_scale(size: Size) -> float:
        if how.tiling:
            return how.tiling.scale_of(size) ** 2
        return float(np.prod(how.input_size(size)) / np.prod(size))

    sizes, which = np.unique(data.sizes, axis=0, return_inverse=True)
    scales = np.array([area_scale((w, h)) for w, h in sizes.tolist()])[which.ravel()[data.images]]
    is_tiny = (data.boxes[:, 2:].prod(axis=1) * scales < _TINY_SIDE**2) & (scales < 1)
    if is_tiny.mean() > _MANY_TINY:
        log.warning(
            "Resizing shrinks %.0f%% of the objects to under %d pixels, too few to find them."
            " Use larger inputs or tiles (INPUT.TILE.SIZE), or leave the sizes to the plan.",
            *(100 * is_tiny.mean(), _TINY_SIDE),
        )
