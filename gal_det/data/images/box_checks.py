"""The checks that every detection format goes through."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gal_det.data.images.boxes import BoxSet, is_visible
from gal_det.data.images.files import Header, same_shape
from gal_det.data.images.inspection import inspect_images
from gal_det.data.images.outline_column import Drawn, OutlineColumn, packed
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading import limits
from gal_det.data.reading.text import parse_number
from gal_det.structures.geometry import UNIT, Affine, from_xywh, grown, ious
from gal_det.structures.keypoints import KEYPOINTS

log = logging.getLogger(__name__)

BOX_FORMATS = ("auto", "xywh", "xyxy", "xywh_relative", "xyxy_relative", "cxcywh_relative")
_COMPARED_OUTLINES = 2000  # of a split, with their boxes
_LEAST_AGREEMENT = 0.2  # the IoU of an object's box and the box around its outline
_MOST_SHARE = 2  # a larger coordinate is no share of the image


def _ignores_exif(data: BoxSet, turned: dict[int, Header], box_format: str) -> bool:
    """Tell whether more images show that the tool ignored EXIF than that it obeyed. They show it by
    their stated size, or else by boxes in pixels that fit only one way round."""
    reach = np.zeros((len(data), 2))
    votes = 0
    if turned and not box_format.endswith("relative"):
        boxes = _to_pixels(np.nan_to_num(data.boxes).clip(-1e15, 1e15), reach, box_format)
        np.maximum.at(reach, data.images, boxes[:, :2] + boxes[:, 2:] - 1)
    for index, header in turned.items():
        sides = header.stored, header.size
        if min(stated := data.size(index)) > 0:
            stored, upright = (same_shape(stated, each) for each in sides)
        else:
            stored, upright = (bool((reach[index] <= each).all()) for each in sides)
        votes += stored - upright
    return votes > 0


def measured_images(
    data: BoxSet, options: ReadOptions, problems: Problems, box_format: str = "xywh"
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the sizes, read from the files where the annotations give none; which images are
    usable; and whether they are taken as stored. An empty file name is an image already reported as
    missing."""
    sizes = data.sizes.copy()
    usable = data.files != b""
    present = np.flatnonzero(usable).tolist()
    unknown = sizes.min(axis=1) <= 0
    files = [data.file(index) for index in present]
    needed = np.flatnonzero(unknown[present]).tolist()
    headers = inspect_images(files, options, problems, needed)
    turned = {
        present[k]: header for k, header in headers.items() if header and header.orientation > 1
    }
    as_stored = _ignores_exif(data, turned, box_format)
    if turned and not as_stored:
        log.info(
            "%d images are turned as their EXIF says, as nothing speaks against it", len(turned)
        )
    for position, header in headers.items():
        index = present[position]
        labelled = data.size(index)
        if header is None:
            usable[index] = False
            continue
        where = "{} is {}x{}, annotated as {}x{}".format(files[position], *header.size, *labelled)
        if unknown[index]:
            sizes[index] = labelled = header.stored if as_stored else header.size
            where = files[position]
        is_ignored = as_stored and index in turned and same_shape(labelled, header.stored)
        if is_ignored or header.labelled_as_stored(labelled):
            problems.warn("EXIF rotation is ignored where the annotations ignore it", where)
        elif not same_shape(labelled, header.size):
            problems.fail("Image size and annotation disagree; correct one of them", where)
        elif labelled != header.size:
            problems.warn("Boxes are scaled to images of another size than annotated", where)
    return sizes, usable, as_stored


def _to_pixels(boxes: np.ndarray, sizes: np.ndarray, box_format: str) -> np.ndarray:
    start, extent = boxes[:, :2], boxes[:, 2:]
    if box_format.startswith("xyxy"):
        boxes = np.hstack([start, extent - start])
    elif box_format.startswith("cxcywh"):
        boxes = np.hstack([start - extent / 2, extent])
    return boxes * np.tile(sizes, 2) if box_format.endswith("relative") else boxes


def repeated(rows: np.ndarray) -> np.ndarray:
    """Tell which rows of numbers are equal to an earlier one."""
    sums = (rows * np.random.default_rng(0).random(rows.shape[1])).sum(axis=1)
    order = np.argsort(sums, kind="stable")
    again = np.zeros(len(rows), bool)
    ties = np.flatnonzero(np.diff(sums[order]) == 0)
    again[order[ties + 1]] = (rows[order[ties + 1]] == rows[order[ties]]).all(axis=1)
    return again


def doubt_format(boxes: np.ndarray, sizes: np.ndarray) -> str | None:
    """Return what to say of x, y, width, height boxes that look like something else."""
    if not len(boxes):
        return None
    if 0 < np.abs(boxes).max() <= 1.05 and (boxes % 1).any():
        return (
            "Boxes look normalised (no value above 1), but should be in pixels; convert them or set"
            " DATASETS.BOX_FORMAT to xywh_relative, xyxy_relative or cxcywh_relative"
        )
    start, extent = boxes[:, :2], boxes[:, 2:]
    limit = np.where(sizes > 0, sizes + 1, np.inf)
    as_corners = ((extent >= start) & (extent <= limit)).all(axis=1).mean()
    if as_corners > 0.98 and (start + extent > limit).any(axis=1).mean() > 0.2:
        return (
            "Boxes look like corners (x0, y0, x1, y1), but should be x, y, width, height; set"
            " DATASETS.BOX_FORMAT to xyxy, or to xywh if they are right"
        )
    return None


def _repeated_objects(data: BoxSet, boxes: np.ndarray) -> np.ndarray:
    """Tell which are equal to an earlier one. Two outlines may share a box."""
    rows = np.column_stack([data.images, data.labels, data.crowd, boxes])
    again = repeated(rows)
    if not data.outlines:
        return again
    doubtful = np.flatnonzero(np.isin(data.images, data.images[again]))
    checksums = [data.outlines.checksum(row) for row in doubtful.tolist()]
    again[doubtful] = repeated(np.column_stack([rows[doubtful], checksums]))
    return again


def _outline_column(
    drawn: Sequence[Drawn], sizes: np.ndarray, box_format: str
) -> OutlineColumn | None:
    """Pack the outlines. Where the boxes are in shares of their images, polygons may be too."""
    if not any(drawn):
        return None
    column = packed(drawn)
    if box_format.endswith("relative") and column.is_drawn.any():
        first = column[int(column.is_drawn.argmax())]
        if first and first.box.max() <= _MOST_SHARE:
            return packed(drawn, sizes)
    return column


def _strays(outlines: OutlineColumn, boxes: np.ndarray) -> np.ndarray:
    """Tell which outlines, of a sample, lie elsewhere than their x, y, width, height boxes."""
    strays = np.zeros(len(boxes), bool)
    for row in range(0, len(boxes), len(boxes) // _COMPARED_OUTLINES + 1):
        if outline := outlines[row]:
            strays[row] = ious(outline.box[None], from_xywh(boxes[[row]]))[0, 0] < _LEAST_AGREEMENT
    return strays


def _stray_points(data: BoxSet, boxes: np.ndarray) -> np.ndarray:
    """Tell which objects have most of their points more than their box's own size outside it."""
    strays = np.zeros(len(boxes), bool)
    surroundings = grown(from_xywh(boxes), 1.0)
    for row, own in enumerate(data.shapes(KEYPOINTS)):
        if own and own.is_labelled.any():
            points = own.points[own.is_labelled]
            is_outside = (points < surroundings[row, :2]) | (points > surroundings[row, 2:])
            strays[row] = is_outside.any(axis=1).mean() > 0.5
    return strays


def _areas(data: BoxSet, boxes: np.ndarray, is_stated: np.ndarray) -> np.ndarray:
    """Return each area as stated, or else the outline's as in COCO, or else the box's."""
    areas = np.where(is_stated, data.areas, boxes[:, 2] * boxes[:, 3])
    if data.outlines:
        for row in np.flatnonzero(data.is_outlined & ~is_stated).tolist():
            areas[row] = data.outlines.area(row) or areas[row]
    return areas


def checked(
    data: BoxSet,
    where: Callable[[int], str],
    box_format: str,
    options: ReadOptions | None,
    problems: Problems,
    outlines: Sequence[Drawn] = (),
) -> BoxSet:
    """Return a reader's raw columns, converted, cleaned and sorted by image.

    `where` names the annotation behind a row. Without `options`, no image file is opened. There
    is one of the `outlines` for each row, or none at all.
    """
    usable = np.ones(len(data), dtype=bool)
    if options is not None:
        measured, usable, as_stored = measured_images(data, options, problems, box_format)
        data = replace(data, sizes=measured, as_stored=as_stored)
    sizes = data.sizes[data.images]
    keep = usable[data.images] & (data.labels >= 0)
    data = replace(data, outlines=_outline_column(outlines, sizes, box_format))
    for field in data.extras if box_format.endswith("relative") else ():
        pairs = zip(data.shapes(field), sizes.clip(min=1), strict=True)
        data = data.with_shapes(field, [x and x.moved(Affine.resizing(UNIT, s)) for x, s in pairs])

    def report(tell: Callable[[str, str], None], what: str, rows: np.ndarray) -> None:
        for row in np.flatnonzero(rows & keep):
            tell(what, where(int(row)))

    if data.outlines:
        what = f"Outlines of over {limits.OUTLINE_POINTS:,} points; simplify them"
        report(problems.fail, what, data.outlines.point_counts > limits.OUTLINE_POINTS)
        reach = limits.OUTLINE_REACH * np.where(sizes > 0, sizes, np.inf).max(axis=1, initial=0)
        is_far = np.abs(data.outlines.frames).max(axis=1, initial=0) > reach
        report(problems.fail, "Masks that lie far outside their image; mend or remove them", is_far)
    finite = (np.abs(data.boxes) < 1e15).all(axis=1)  # larger ones would overflow as areas
    report(problems.fail, "Boxes that are not four numbers; mend or remove them", ~finite)
    keep &= finite
    boxes = _to_pixels(np.where(finite[:, None], data.boxes, 0), sizes, box_format)
    if box_format == "auto" and (doubt := doubt_format(boxes[keep], sizes[keep])):
        problems.fail(doubt, where(int(keep.argmax())))
    else:
        empty = boxes[:, 2:].min(axis=1) <= 0
        report(problems.warn, "Boxes of zero or negative size are dropped", empty)
        keep &= ~empty
        visible = is_visible(boxes, sizes)
        report(problems.warn, "Boxes wholly outside their image are dropped", ~visible)
        keep &= visible
        again = _repeated_objects(data, boxes)
        report(problems.warn, "Boxes that stand twice are read once", again)
        keep &= ~again
        beyond = (boxes[:, :2] < -0.5) | ((boxes[:, :2] + boxes[:, 2:] > sizes + 0.5) & (sizes > 0))
        report(problems.warn, "Boxes partly outside are clipped for training", beyond.any(axis=1))
        if data.extras:
            what = "Keypoints that lie far outside their box; mend them"
            report(problems.doubt, what, _stray_points(data, boxes))
        if data.outlines:
            is_lost = np.array(list(map(bool, outlines))) & ~data.is_outlined
            report(problems.warn, "Objects with a malformed outline keep only their box", is_lost)
            strays = _strays(data.outlines, boxes)
            report(problems.warn, "Outlines lie apart from their boxes; check the samples", strays)

    areas = _areas(data, boxes, (data.areas > 0) & (box_format in ("auto", "xywh")))
    rows = np.flatnonzero(keep)
    rows = rows[np.argsort(data.images[rows], kind="stable")]
    data = replace(data, boxes=boxes, areas=areas).keep_boxes(rows)
    return data if usable.all() else data.subset(np.flatnonzero(usable))


def float_column(values: Sequence[object], width: int = 0) -> np.ndarray:
    """Return numbers, or lists of `width` numbers, as an array; NaN for whatever is neither."""
    shape = (len(values), width) if width else (len(values),)
    try:
        column = np.array(values, dtype=np.float64)
        if column.shape == shape:
            return column
    except (TypeError, ValueError, OverflowError):
        pass
    if not width:
        return np.array([parse_number(value) for value in values])
    rows = [
        v if isinstance(v, list | tuple) and len(v) == width else [None] * width for v in values
    ]
    return np.array([[parse_number(value) for value in row] for row in rows]).reshape(shape)
