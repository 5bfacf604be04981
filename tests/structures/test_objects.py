"""`Objects`, its geometry, and resizing without torch."""

import numpy as np
import pytest
import torch
from PIL import Image
from support import finish, load, start
from torchvision.ops import box_iou
from torchvision.transforms.v2.functional import affine_bounding_boxes
from torchvision.tv_tensors import BoundingBoxFormat

from detr import published
from gal_det import Objects
from gal_det.adapters.pixels import resize_with_torch
from gal_det.pipeline.resizing import Resizing, resize_with_pillow
from gal_det.structures.geometry import Affine, ious
from gal_det.structures.objects import UNUSED_CLASS, detections

BOXES = [[0.0, 0, 10, 20], [5, 5, 30, 10], [40, 40, 50, 60]]
THREE = Objects(BOXES, [1, 0, 1], [0.9, 0.5, 0.2], ["ant", "bee"], [False, False, True])


@pytest.mark.parametrize("rows", [slice(1, None), [1, 2], np.array([False, True, True]), [-2, -1]])
def test_indexing_takes_the_same_rows_of_every_array(rows):
    own = THREE[rows]
    assert (len(own), own.names, own.boxes.tolist()) == (2, ["ant", "bee"], BOXES[1:])
    assert (own.scores.tolist(), own.crowd.tolist()) == ([0.5, 0.2], [False, True])


def test_one_row_none_and_iterating():
    assert [each.boxes.tolist() for each in THREE] == [[box] for box in BOXES]
    assert THREE[-1].names == THREE.crowds().names == ["bee"]
    assert THREE[[]].boxes.shape == Objects([], []).boxes.shape == (0, 4)
    assert len(THREE.above(0.5)) == len(THREE.without_crowds()) == 2
    with pytest.raises(IndexError):
        THREE[3]


def test_arrays_that_do_not_fit_together_are_refused():
    with pytest.raises(ValueError, match=r"scores must have the shape \(3,\), not \(2,\)"):
        Objects(BOXES, [0, 0, 0], [0.5, 0.5])
    with pytest.raises(ValueError, match="same classes and arrays"):
        Objects.joined([THREE, Objects(BOXES, [0, 0, 0], class_names=["ant", "bee"])])
    assert Objects.joined([THREE[2:], THREE[:2]]).scores.tolist() == [0.2, 0.9, 0.5]


def test_moving_clipping_and_overlaps():
    mirror = Affine.between((0, 0, 100, 100), (200, 0, 0, 50))
    assert THREE.moved(mirror).boxes[0].tolist() == [180, 0, 200, 10]
    assert THREE.moved(mirror.then(Affine.transposing())).boxes[0].tolist() == [0, 180, 10, 200]
    assert THREE.clipped((6, 6, 45, 45)).boxes[2].tolist() == [40, 40, 45, 45]
    boxes = torch.tensor(BOXES)
    assert ious(THREE.boxes, THREE.boxes) == pytest.approx(box_iou(boxes, boxes).numpy())


def test_a_turned_box_is_torchvisions():
    cos, sin = np.cos(np.radians(10)), np.sin(np.radians(10))
    turn = Affine(np.array([[cos, -sin], [sin, cos]]), np.array([30.0, 20]))
    wanted = affine_bounding_boxes(
        torch.tensor(BOXES), BoundingBoxFormat.XYXY, (200, 200), 10, [30, 20], 1, [0, 0], [0, 0]
    )
    assert THREE.moved(turn).boxes == pytest.approx(wanted.numpy(), abs=1e-4)


def test_detections_outside_the_image_or_of_no_class_are_left_out():
    outputs = [np.array([x]) for x in ([0.9, 0.8, 0.7], [0, 1, 1], BOXES)]
    (found,) = detections(outputs, (20, 20), [published.UNUSED_CLASS, "bee"])
    assert (found.boxes.tolist(), UNUSED_CLASS) == ([[5, 5, 20, 10]], published.UNUSED_CLASS)


def test_a_sets_items_are_its_images_objects(scenes):
    data = load(scenes).train
    joined = Objects.joined(list(data))
    assert np.array_equal(joined.boxes[:, 2:] - joined.boxes[:, :2], data.boxes[:, 2:])
    assert [len(objects) for objects in data] == np.bincount(data.images).tolist()


@pytest.mark.parametrize("size", [(50, 41), (230, 170)])
@pytest.mark.parametrize(
    "how", [Resizing(), Resizing("bicubic"), Resizing("nearest-exact"), Resizing(antialias=False)]
)
def test_pillow_resizes_as_torchvision_does_but_for_rounding(size, how):
    blocks = np.random.default_rng(0).integers(0, 255, (30, 40, 3), np.uint8)
    pixels = np.array(Image.fromarray(blocks).resize((121, 93)))
    gaps = resize_with_pillow(pixels, size, how) - resize_with_torch(pixels, size, how).astype(
        float
    )
    assert np.abs(gaps).max() <= 2
    assert np.abs(gaps).mean() < 0.02


def test_it_needs_no_torch():
    code = "import sys; from gal_det import Objects; print(len(Objects([], [])), *sys.modules)"
    count, *modules = finish(start(program=("-c", code))).split()
    assert count == "0"
    assert not {"torch", "pandas", "yaml"} & set(modules)
