# mypy: ignore-errors
"""The ONNX function that cuts crops as `PillowCrops` does.

ONNX's own RoiAlign samples the image in another way, which moves a refined box by several pixels.
This is ONNX Script: it is compiled to ONNX, and never runs as Python.
"""

from onnxscript import FLOAT, INT64, script, values
from onnxscript import opset20 as op

from gal_det.pipeline.crops import REDUCING_GAP

_OWN = values.Opset("gal_det.crops", 1)


@script(_OWN, default_opset=op)
def _filter(
    low: FLOAT, high: FLOAT, first: FLOAT, last: FLOAT, extent: FLOAT, places: FLOAT
) -> tuple[FLOAT, INT64, INT64]:
    """Return along one axis each image pixel's weight in each of a crop's, and the range of those
    pixels. The weights are triangles, which widen where the crop shrinks the image."""
    step = (high - low) / op.CastLike(op.Size(places), low)
    reach = op.Max(step, 1.0)
    start = op.Clip(op.Floor(low + first * step - step / 2.0), 0.0, extent - 1.0)
    stop = op.Clip(op.Ceil(low + last * step + reach / 2.0), start + 1.0, extent)
    block = op.Max(op.Floor(step / REDUCING_GAP), 1.0)
    start = op.Where(block > 1.0, start, op.Max(start - 1.0, 0.0))
    pixels = op.Range(start, stop, 1.0)
    centres = start + (op.Floor((pixels - start) / block) + 0.5) * block
    rows = op.Unsqueeze(places, [1])
    weights = op.Relu(1.0 - op.Abs(centres - (low + rows * step)) / reach)
    is_inside = op.CastLike(op.And(first < rows, rows < last), low)
    weights = weights * is_inside / op.Max(op.ReduceSum(weights, [1]), 1e-6)
    return weights, op.Cast(op.Unsqueeze(start, [0]), to=7), op.Cast(op.Unsqueeze(stop, [0]), to=7)


@script(_OWN, default_opset=op)
def crops(planes: FLOAT, windows: FLOAT, parts: FLOAT, places: FLOAT) -> FLOAT:
    """Cut (n, 4) windows out of (1, 3, H, W) `planes`. `parts` are as `parts_inside` gives them,
    and `places` are the centres of a crop's pixels along a side."""
    size = op.CastLike(op.Shape(planes), windows)
    results = op.SequenceEmpty()
    for row in range(op.Gather(op.Shape(windows), 0)):
        window = op.Gather(windows, row)
        part = op.Gather(parts, row)
        across, left, right = _filter(window[0], window[2], part[0], part[2], size[3], places)
        down, top, bottom = _filter(window[1], window[3], part[1], part[3], size[2], places)
        starts = op.Concat(top, left, axis=0)
        seen = op.Slice(planes, starts, op.Concat(bottom, right, axis=0), [2, 3])
        narrow = op.Floor(op.MatMul(seen, op.Transpose(across)) + 0.5)
        results = op.SequenceInsert(results, op.Floor(op.MatMul(down, narrow) + 0.5))
    return op.ConcatFromSequence(results, axis=0)


FUNCTIONS = [crops.to_function_proto(), _filter.to_function_proto()]
