"""The few numbers about a training split from which a recipe is planned."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from PIL import Image

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.decoding import used_levels
from gal_det.data.images.files import read_deep_values
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.images.rectangles import are_rotated_boxes
from gal_det.data.images.skeletons import checked_skeletons, posed_boxes
from gal_det.data.images.twins import NO_TWINS, Twins, find_twins
from gal_det.errors import UserError, unlogged
from gal_det.pipeline.preprocessing import Levels
from gal_det.structures.geometry import Affine, Size, centres, from_xywh, ious, whole

_THUMBNAIL = 12  # pixels: enough for the shape of a digit
_THUMBNAILS = 400
_HUGGING_IOU = 0.9
_SQUARE = 128  # pixels that an outline is measured in
_FULL_BOX = 0.95  # an outline that fills this share of its box is no more than that
_DECODED_PIXELS = 100e6  # a second or two
_WINDOWS = tuple(round(2 ** (half / 2)) for half in range(10, 27))  # 32 to 8,192 pixels


class Spread(NamedTuple):
    low: float  # a tenth of the values are below it
    median: float
    high: float  # a fiftieth are above it

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "Spread":
        found = np.percentile(values, [10, 50, 98], weights=weights, method="inverted_cdf")
        return cls(*found.tolist())


class Looks(NamedTuple):
    """What thumbnails of the objects show. Too few of them count as upright, and free to mirror."""

    upright: float = 1.0  # how often one is told from itself upside down: 0.5 is chance
    handed: float = 0.0  # the share whose nearest neighbour is of their class only until mirrored
    likeness: float = 0.0  # the mean correlation of each with its nearest neighbour


@dataclass(frozen=True)
class BoxFingerprint:
    """An object's size is the root of its box's area. As in AP, each class counts the same in a
    `Spread`, unless it has only a few objects."""

    images: int
    classes: int
    objects: int
    image_size: Size  # of the median area and the median shape
    longest_shorter_side: int  # of the images
    pixels: Spread  # objects' sizes
    shares: Spread  # the same, over their image's shorter side
    elongation: float  # the longest objects' longer side, over the largest objects' size
    variation: float  # the deviation of the logarithm of the size, within classes
    tall: float  # the share of clearly oblong boxes that stand upright
    sizes_follow_image: bool  # objects are more alike in shares of their image than in pixels
    most_objects: int  # in an image
    crowding: dict[int, int]  # by a square's side in pixels, the objects in the fullest ones
    looks: Looks
    outlined: float = 0.0  # the share of the objects whose outline is more than their box
    thickness: float = 1.0  # of a typical such outline, as a share of its box's side
    hugging: float = 0.0  # the share of the objects whose box is the one around their outline
    together: float = np.inf  # the mean number of objects in the images that have any
    twins: Twins = NO_TWINS
    posed: float = 0.0  # the share of the objects that have a keypoint
    has_known_pairs: bool = True  # it is known which of those swap in a mirror
    are_rotated: bool = False  # the labels are rotated boxes


@dataclass(frozen=True)
class LabelFingerprint:
    images: int
    classes: int
    shorter_side: int  # the median
    looks: Looks
    twins: Twins = NO_TWINS


def _evenly(count: int, most: float) -> list[int]:
    return np.linspace(0, count - 1, min(count, max(int(most), 1))).astype(int).tolist()


def _thumbnail(image: Image.Image) -> np.ndarray:
    grey = np.array(image.convert("L").resize((_THUMBNAIL,) * 2, Image.Resampling.BOX), float)
    return (grey - grey.mean()) / (grey.std() + 1)


def _told_apart(differences: np.ndarray, labels: np.ndarray) -> float:
    """Return the share of rows that point the same way as the sum of the others of their class."""
    totals = np.zeros((labels.max() + 1, differences.shape[1]))
    np.add.at(totals, labels, differences)
    agreement = (differences * (totals[labels] - differences)).sum(axis=1)
    return float(np.sign(agreement.round(6)).mean() + 1) / 2


def _similarities(thumbnails: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return each one's similarity to all of `others` but its own."""
    similarity = thumbnails.reshape(len(others), -1) @ others.reshape(len(others), -1).T
    np.fill_diagonal(similarity, -np.inf)
    return similarity


def _recognised(thumbnails: np.ndarray, others: np.ndarray, labels: np.ndarray) -> float:
    """Return the share whose most similar one of `others` is of their class."""
    return float((labels[_similarities(thumbnails, others).argmax(axis=1)] == labels).mean())


def _looks(labelled: Iterable[tuple[np.ndarray, int]]) -> Looks:
    pairs = list(labelled)
    if len(pairs) < 50:
        return Looks()
    images, labels = (np.array(column) for column in zip(*pairs, strict=True))
    upright = _told_apart((images - images[:, ::-1]).reshape(len(pairs), -1), labels)
    plain, mirrored = (_recognised(x, images, labels) for x in (images, images[:, :, ::-1]))
    likeness = _similarities(images, images).max(axis=1).mean() / _THUMBNAIL**2
    # Near copies lose each other in a mirror too. So the classes themselves must be lopsided.
    is_lopsided = _told_apart((images - images[:, :, ::-1]).reshape(len(pairs), -1), labels) > 0.85
    return Looks(upright, max(plain - mirrored, 0) * is_lopsided, float(likeness))


def _object_thumbnails(data: BoxSet) -> Iterator[tuple[np.ndarray, int]]:
    occupied = np.flatnonzero(data.objects_per_image())
    most = min(_DECODED_PIXELS / data.sizes.prod(axis=1).mean(), _THUMBNAILS / 2)
    chosen = occupied[_evenly(len(occupied), most)]
    for index in chosen:
        with suppress(UserError):  # training names a damaged image when its turn comes
            image = data.image(index, data.size(index))
            objects = data[index].without_crowds().clipped(whole(image.size))
            for row in _evenly(len(objects), _THUMBNAILS / len(chosen)):
                low, high = np.hsplit(objects.boxes[row], 2)
                yield _thumbnail(image.crop((*np.floor(low), *np.ceil(high)))), objects.labels[row]


def _crowding(data: BoxSet) -> dict[int, int]:
    """Count the objects in windows of several sizes, around a sample of them."""
    counts = []
    for index in _evenly(len(data), 500):
        points = centres(data[index].without_crowds().boxes)
        gaps = np.abs(points[_evenly(len(points), 20), None] - points).max(axis=2)
        counts.append((gaps[..., None] <= np.array(_WINDOWS) / 2).sum(axis=1))
    found = np.concatenate(counts)
    fullest = np.percentile(found, 98, axis=0) if len(found) else np.ones(len(_WINDOWS))
    return dict(zip(_WINDOWS, np.ceil(fullest).astype(int).tolist(), strict=True))


def _thicknesses(data: BoxSet) -> list[float | None]:
    """Return, for a sample of the objects, twice the area over the rim's length, with the box as
    the unit square. It is None for an object whose outline is no more than its box."""
    found: list[float | None] = []
    for row in _evenly(len(data.labels), _THUMBNAILS):
        found.append(None)
        if outline := data.outlines and data.outlines[row]:
            into_square = Affine.between(from_xywh(data.boxes[[row]]), whole((_SQUARE, _SQUARE)))
            pixels = np.pad(outline.moved(into_square).drawn((_SQUARE, _SQUARE)), 1)
            rim = np.diff(pixels, axis=0).sum() + np.diff(pixels, axis=1).sum()
            if 0 < pixels.sum() < _FULL_BOX * _SQUARE**2:
                found[-1] = 2 * pixels.sum() / rim / _SQUARE
    return found


def _hugging(data: BoxSet) -> float:
    def hugs(row: int) -> bool:
        outline = data.outlines and data.outlines[row]
        box = from_xywh(data.boxes[[row]])
        return bool(outline and ious(outline.box[None], box)[0, 0] > _HUGGING_IOU)

    return float(np.mean([hugs(row) for row in _evenly(len(data.labels), _THUMBNAILS)]))


def measure_boxes(data: BoxSet) -> BoxFingerprint:
    data = data.keep_boxes(~data.crowd)
    if not len(data.labels):
        raise UserError("The training split has no usable box. Run `gal-det check-data` on it.")
    roots = np.sqrt(data.sizes.prod(axis=1, dtype=float))
    root = np.median(roots)
    shape = np.median(np.sqrt(data.sizes[:, 0] / data.sizes[:, 1]))
    extents = np.minimum(data.boxes[:, 2:], data.sizes[data.images])
    pixels = np.sqrt(extents.prod(axis=1))
    shares = pixels / data.sizes.min(axis=1)[data.images]
    follow = bool(np.log(shares).std() < 0.85 * np.log(pixels).std())
    shapes = np.log(extents[:, 1] / extents[:, 0])
    oblong = shapes[np.abs(shapes) > np.log(1.25)]
    weights = 1 / np.bincount(data.labels).clip(min=30)[data.labels]
    sizes = shares if follow else pixels
    class_means = np.bincount(data.labels, np.log(sizes)) / np.bincount(data.labels).clip(min=1)
    longer = Spread.of(extents.max(axis=1) / pixels * sizes, weights)
    with unlogged():  # the run tells of wrong pairs
        skeletons = checked_skeletons(data).values() if data.extras else ()
    sampled = _thicknesses(data)
    thicknesses = [each for each in sampled if each is not None]
    return BoxFingerprint(
        images=len(data),
        classes=len(np.unique(data.labels)),
        objects=len(data.labels),
        image_size=(max(round(root * shape), 1), max(round(root / shape), 1)),
        longest_shorter_side=int(data.sizes.min(axis=1).max()),
        pixels=Spread.of(pixels, weights),
        shares=Spread.of(shares, weights),
        elongation=longer.high / Spread.of(sizes, weights).high,
        variation=float((np.log(sizes) - class_means[data.labels]).std()),
        tall=float((oblong > 0).mean()) if len(oblong) >= 20 else 0.5,
        sizes_follow_image=follow,
        most_objects=int(data.objects_per_image().max()),
        crowding=_crowding(data.without_shapes()),
        looks=_looks(_object_thumbnails(data.without_shapes())),
        outlined=len(thicknesses) / len(sampled),
        hugging=_hugging(data),
        together=len(data.labels) / len(np.unique(data.images)),
        thickness=float(np.median(thicknesses or [1])),
        twins=find_twins(data),
        posed=float(posed_boxes(data).mean()) if data.extras else 0.0,
        has_known_pairs=all(each.mirror for each in skeletons if each.names),
        are_rotated=are_rotated_boxes(data),
    )


def measure_labels(data: LabelledImages) -> LabelFingerprint:
    sides, thumbnails, decoded = [], [], 0
    for index in np.random.default_rng(0).permutation(len(data))[:_THUMBNAILS]:
        with suppress(UserError):
            image = data.image(index)
            sides.append(min(image.size))
            thumbnails.append((_thumbnail(image), data.labels[index]))
            decoded += image.width * image.height
        if decoded > _DECODED_PIXELS:
            break
    side = round(np.median(sides or [1]))
    classes = len(data.class_names)
    return LabelFingerprint(len(data), classes, side, _looks(thumbnails), find_twins(data))


def measure_levels(data: BoxSet | LabelledImages) -> Levels | None:
    """Return the range of values in a sample of the images, if they have more than 8 bits."""
    chosen = _evenly(len(data), 64)
    if isinstance(data, BoxSet):
        return used_levels(read_deep_values(data.file(index)) for index in chosen)
    if data.in_memory:
        return None if data.items.dtype == np.uint8 else used_levels(data.items[chosen])
    return used_levels(read_deep_values(data.name(index)) for index in chosen)
