"""An exported graph that resizes an image and applies the threshold itself."""

import copy
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from detr.published import UNUSED_CLASS
from gal_det.data.facts import Facts
from gal_det.errors import UserError
from gal_det.inference.tracing import session_of
from gal_det.vision.kept import part_of, setting_for
from gal_det.vision.objects import Threshold
from gal_det.vision.preprocessing import Preprocessing
from gal_det.vision.resizing import Resizing, centre_crop, resize_with_pillow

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
    resized = Resize <{filter}> (floats, , , sizes)
    net_images = {rounding}(resized)
"""
_FILTERS = {
    "nearest-exact": 'mode = "nearest", nearest_mode = "round_prefer_ceil"',
    "bilinear": 'mode = "linear"',
    "bicubic": 'mode = "cubic"',
}
_ANTIALIAS = ", antialias = 1, exclude_outside = 1, cubic_coeff_a = -0.5"
_TEST_SIZES = (150, 99), (701, 1003)
_MOST_LEVELS = 1.5  # by which a pixel may differ from the package's own, on average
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
# As `Resizing.fitted`.
_FIT_AS_TRANSFORMERS = """
    high = ReduceMax(own)
    longest_times_low = Mul(longest, low)
    most = Div(longest_times_low, high)
    exact_short = Min(most, shorter)
    rounded = Round(exact_short)
    short = Max(rounded, one)
    scaled = Mul(own, exact_short)
    exact = Div(scaled, low)
    floored = Floor(exact)
    is_short = Equal(own, low)
    fitted = Where(is_short, short, floored)
    fits_already = Equal(rounded, low)
    wanted = Where(fits_already, own, fitted)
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
# As `detections`.
_DETECTIONS = """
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
    all_valid = And(has_area, is_real)
"""
# As `Looking.opinions`. The look's own graph comes between these two.
_CHOOSE = """
    in_part = Gather(parts, all_labels)
    down = Constant <value_int = 0> ()
    so_far = CumSum(in_part, down)
    own_so_far = Mul(so_far, in_part)
    places = ReduceSum <keepdims = 0> (own_so_far, across)
    is_first = Equal(places, across)
    most_boxes = Gather(max_boxes, all_labels)
    has_room = LessOrEqual(places, most_boxes)
    is_likely = GreaterOrEqual(all_scores, min_score)
    is_wanted = And(has_room, is_likely)
    is_chosen = Or(is_first, is_wanted)
    look_boxes = Compress <axis = 0> (all_boxes, is_chosen)
    look_scores = Compress <axis = 0> (all_scores, is_chosen)
    look_labels = Compress <axis = 0> (all_labels, is_chosen)
    look_limits = Identity(limits)
    look_image = Identity(floats)
"""
_JOIN = """
    chosen_rows = NonZero(is_chosen)
    rows = Transpose(chosen_rows)
    joined_boxes = ScatterND(all_boxes, rows, look_new_boxes)
    joined_scores = ScatterND(all_scores, rows, look_new_scores)
    total = Shape(all_scores)
    ranked_scores, ranking = TopK(joined_scores, total)
    ranked_boxes = Gather(joined_boxes, ranking)
    ranked_labels = Gather(all_labels, ranking)
    ranked_valid = Gather(all_valid, ranking)
"""
_SELECT = """
    threshold = Gather(thresholds, {source}_labels)
    is_sure = GreaterOrEqual({source}_scores, threshold)
    keep = And({source}_valid, is_sure)
    {boxes} = Compress <axis = 0> ({source}_boxes, keep)
    scores = Compress <axis = 0> ({source}_scores, keep)
    labels = Compress <axis = 0> ({source}_labels, keep)
"""
# The masks' own graph comes between these two. It takes no empty list, so it gets one box more.
_OUTLINE = """
    spare_box = Constant <value = float[1, 4] {0, 0, 1, 1}> ()
    mask_boxes = Concat <axis = 0> (kept_boxes, spare_box)
    mask_labels = Concat <axis = 0> (labels, zero)
    mask_image = Identity(floats)
    mask_limits = Identity(limits)
"""
_MASKS = """
    kept = Shape(labels)
    masks = Slice(mask_masks, zero, kept)
    windows = Slice(mask_windows, zero, kept)
    boxes = Slice(mask_new_boxes, zero, kept)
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


class _Parts(NamedTuple):
    nodes: list[str]  # those before the first network, and those after each
    outputs: str
    constants: dict[str, object]


def _resize(source: str, how: Resizing | None) -> str:
    how = how or Resizing()
    is_smooth = how.antialias and how.interpolation != "nearest-exact"
    filter = _FILTERS[how.interpolation] + (_ANTIALIAS if is_smooth else "")
    return _RESIZE.format(
        source=source, filter=filter, rounding="Round" if how.antialias else "Identity"
    )


def _classifier_parts(facts: Facts) -> _Parts:
    own = facts["preprocessing"]
    constants: dict[str, object] = {"wanted": [float(own["size"])] * 2}
    before = _SHAPE + _resize("image", None)
    if own["centre_crop"]:
        constants |= {"share": own["centre_crop"], "half": 0.5}
        before = _SHAPE + _CROP + _resize("centre", None)
    return _Parts(
        [before, "scores = Squeeze(net_scores, zero)"], "float[classes] scores", constants
    )


def _detector_parts(facts: Facts, threshold: Threshold, has_look: bool, has_masks: bool) -> _Parts:
    how = Preprocessing.of(facts["preprocessing"])
    thresholds = np.broadcast_to(threshold, len(facts["class_names"])).astype(np.float32)
    constants: dict[str, object] = {"thresholds": thresholds}
    constants["real"] = [name != UNUSED_CLASS for name in facts["class_names"]]
    if how.frame:
        constants["wanted"] = [float(side) for side in how.frame[::-1]]
    else:
        constants |= {"shorter": float(how.sides[0]), "longest": float(how.sides[1]), "one": 1.0}
    fit = _FIT_AS_TRANSFORMERS if how.resizing else _FIT
    nodes = [_SHAPE + ("" if how.frame else fit) + _resize("image", how.resizing)]
    boxes = "kept_boxes" if has_masks else "boxes"
    if has_look and how.looking:
        constants["min_score"] = np.float32(how.looking.min_score)
        labels = np.arange(len(facts["class_names"]))
        constants["parts"] = np.eye(len(how.kept) + 1, dtype=np.int64)[part_of(how.kept, labels)]
        constants["max_boxes"] = setting_for(how.kept, "max_boxes", how.looking.max_boxes, labels)
        nodes += [_DETECTIONS + _CHOOSE, _JOIN + _SELECT.format(source="ranked", boxes=boxes)]
    else:
        nodes += [_DETECTIONS + _SELECT.format(source="all", boxes=boxes)]
    outputs = "float[n, 4] boxes, float[n] scores, int64[n] labels"
    if has_masks:
        nodes = [*nodes[:-1], nodes[-1] + _OUTLINE, _MASKS]
        outputs += f", float[n, {how.mask_size}, {how.mask_size}] masks, float[n, 4] windows"
    return _Parts(nodes, outputs, constants)


def around(
    network: Any, task: str, facts: Facts, threshold: Threshold, look: Any = None, masks: Any = None
) -> Any:
    """Return the usual export, an ONNX model, with the resizing and the threshold around it. `look`
    and `masks` are what `looking_graph` and `outlining_graph` give."""
    from onnx import compose, numpy_helper, parser

    is_classifier = task == "classification"
    parts = (
        _classifier_parts(facts)
        if is_classifier
        else _detector_parts(facts, threshold, bool(look), bool(masks))
    )
    first, *later = (
        parser.parse_graph(f"g (uint8[height, width, 3] image) => ({parts.outputs}) {{ {nodes} }}")
        for nodes in parts.nodes
    )
    model = compose.add_prefix(network, "net_")
    graph = model.graph
    nodes = [*first.node, *graph.node, *later[0].node]
    inner = [(prefix, each) for prefix, each in (("look_", look), ("mask_", masks)) if each]
    for (prefix, each), after in zip(inner, later[1:], strict=True):
        own = compose.add_prefix(each, prefix).graph
        nodes += [*own.node, *after.node]
        graph.initializer.extend(own.initializer)
    for field, items in (("node", nodes), ("input", first.input), ("output", first.output)):
        graph.ClearField(field)
        getattr(graph, field).extend(items)
    graph.ClearField("value_info")
    for name, value in {"zero": [0], **parts.constants}.items():
        graph.initializer.append(numpy_helper.from_array(np.array(value), name))
    return model


def _as_we_resize(image: Image.Image, facts: Facts) -> np.ndarray:
    own = facts["preprocessing"]
    if "centre_crop" in own:
        return centre_crop(image, own["size"], own["centre_crop"])
    how = Preprocessing.of(own)
    return resize_with_pillow(
        np.array(image), how.input_size(image.size), how.resizing or Resizing()
    )


def check_resizing(model: Any, facts: Facts) -> None:
    """Run the graph on pictures, and raise unless its network gets what `predict` would give it."""
    from onnx import TensorProto, helper

    probed = copy.deepcopy(model)
    probed.graph.output.append(helper.make_tensor_value_info("net_images", TensorProto.FLOAT, None))
    session = session_of(probed)
    blocks = Image.fromarray(np.random.default_rng(0).integers(256, size=(5, 5, 3), dtype=np.uint8))
    for size in _TEST_SIZES:
        image = blocks.resize(size, Image.Resampling.BILINEAR)
        given = session.run(None, {"image": np.asarray(image)})[-1][0].transpose(1, 2, 0)
        wanted = _as_we_resize(image, facts)
        if given.shape != wanted.shape or np.abs(given - wanted).mean() > _MOST_LEVELS:
            raise UserError(
                f"The graph resizes an image of {size[0]}x{size[1]} in another way than the model"
                " needs, so it was not written. Export it without --standalone."
            )
