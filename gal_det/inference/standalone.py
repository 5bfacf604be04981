"""An exported graph that resizes an image and applies the threshold itself."""

from typing import Any

import numpy as np

from detr.published import UNUSED_CLASS
from gal_det.data.facts import Facts
from gal_det.errors import UserError
from gal_det.vision.preprocessing import Preprocessing

_SHAPE = """
    shape = Shape <end = 2> (image)
    own = Cast <to = 11> (shape)
    low = ReduceMin(own)
"""
_RESIZE = """
    size = Cast <to = 7> (wanted)
    planes = Transpose <perm = [2, 0, 1]> ({source})
    batch = Unsqueeze(planes, zero)
    floats = Cast <to = 1> (batch)
    leading = Constant <value_ints = [1, 3]> ()
    sizes = Concat <axis = 0> (leading, size)
    resized = Resize <mode = "linear", antialias = 1, exclude_outside = 1> (floats, , , sizes)
    net_images = Round(resized)
"""
# As `fitted_size`.
_FIT = """
    high = ReduceMax(own)
    longest_times_low = Mul(longest, low)
    most = Div(longest_times_low, high)
    rounded = Round(most)
    short = Clip(rounded, one, shorter)
    scaled = Mul(own, short)
    exact = Div(scaled, low)
    floored = Floor(exact)
    twice = Add(longest, longest)
    wanted = Min(floored, twice)
"""
_CROP = """
    side = Mul(low, share)
    spare = Sub(own, side)
    margin = Mul(spare, half)
    rounded = Round(margin)
    start = Cast <to = 7> (rounded)
    stop = Sub(shape, start)
    centre = Slice(image, start, stop)
"""
# As `detections`, and the threshold.
_SELECT = """
    all_scores = Squeeze(net_scores, zero)
    all_labels = Squeeze(net_labels, zero)
    corners = Squeeze(net_boxes, zero)
    order = Constant <value_ints = [1, 0, 1, 0]> ()
    limits64 = Gather(own, order)
    limits = Cast <to = 1> (limits64)
    inputs64 = Gather(wanted, order)
    inputs = Cast <to = 1> (inputs64)
    shares = Div(corners, inputs)
    pixels = Mul(shares, limits)
    inside = Min(pixels, limits)
    all_boxes = Relu(inside)
    starts, ends = Split <axis = 1, num_outputs = 2> (all_boxes)
    sides = Sub(ends, starts)
    across = Constant <value_ints = [1]> ()
    least = ReduceMin <keepdims = 0> (sides, across)
    has_area = Cast <to = 9> (least)
    is_real = Gather(real, all_labels)
    is_sure = GreaterOrEqual(all_scores, threshold)
    is_box = And(has_area, is_real)
    keep = And(is_box, is_sure)
    boxes = Compress <axis = 0> (all_boxes, keep)
    scores = Compress <axis = 0> (all_scores, keep)
    labels = Compress <axis = 0> (all_labels, keep)
"""


def check_standalone(facts: Facts) -> None:
    how = facts["preprocessing"]
    if "features" in how:
        raise UserError("--standalone is for models of images. Export a table's model without it.")
    if "tiling" in how:
        raise UserError(
            "This model cuts an image into tiles and joins their boxes, and how many there are"
            " depends on the image, so one graph cannot hold it. Export it without --standalone"
            " and use gal_det.Predictor, or train with INPUT.TILE.SIZE 0."
        )
    if "levels" in how:
        raise UserError(
            "--standalone takes 8-bit images, and this model was trained on deeper ones."
        )


def _parts(task: str, facts: Facts, threshold: float) -> tuple[str, str, str, dict[str, Any]]:
    """Return the nodes before and after the network, the outputs, and the constants."""
    if task == "classification":
        own = facts["preprocessing"]
        constants: dict[str, Any] = {
            "wanted": [float(own["size"])] * 2,
            "share": own["centre_crop"],
            "half": 0.5,
        }
        after = "scores = Squeeze(net_scores, zero)"
        return _CROP + _RESIZE.format(source="centre"), after, "float[classes] scores", constants
    how = Preprocessing.of(facts["preprocessing"])
    constants = {"threshold": np.float32(threshold)}
    constants["real"] = [name != UNUSED_CLASS for name in facts["class_names"]]
    if how.frame:
        constants["wanted"] = [float(side) for side in how.frame[::-1]]
    else:
        constants |= {"shorter": float(how.sides[0]), "longest": float(how.sides[1]), "one": 1.0}
    before = ("" if how.frame else _FIT) + _RESIZE.format(source="image")
    return before, _SELECT, "float[n, 4] boxes, float[n] scores, int64[n] labels", constants


def around(network: Any, task: str, facts: Facts, threshold: float) -> Any:
    """Return the usual export, an ONNX model, with the resizing and the threshold around it."""
    from onnx import compose, numpy_helper, parser

    before, after, outputs, constants = _parts(task, facts, threshold)
    first, last = (
        parser.parse_graph(f"g (uint8[height, width, 3] image) => ({outputs}) {{ {nodes} }}")
        for nodes in (_SHAPE + before, after)
    )
    model = compose.add_prefix(network, "net_")
    graph, nodes = model.graph, [*first.node, *model.graph.node, *last.node]
    for field, items in (("node", nodes), ("input", first.input), ("output", first.output)):
        graph.ClearField(field)
        getattr(graph, field).extend(items)
    graph.ClearField("value_info")
    for name, value in {"zero": [0], **constants}.items():
        graph.initializer.append(numpy_helper.from_array(np.array(value), name))
    return model
