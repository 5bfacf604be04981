"""The check of a traced network against PyTorch."""

import pytest
import torch
from torch import nn

from gal_det.adapters.detection.roi_heads.mask import MaskTraining
from gal_det.adapters.protocol import Export
from gal_det.errors import UserError
from gal_det.export.tracing import checked_model


class Applying(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return (self.function(x),)


def checked(function, name):
    logits = [torch.linspace(-17, -12, 16 * count).view(count, 4, 4) for count in (2, 3)]
    return checked_model(Export(Applying(function), logits, {0: "batch"}, "logits", [name]))


def test_a_model_that_is_sure_of_seeing_nothing_is_exported():
    assert checked(torch.sigmoid, "scores").outputs[0].max() < 1e-5
    (masks,) = checked(MaskTraining().deployed, "masks").outputs
    assert masks.amax(dim=(1, 2)).tolist() == [1, 1]


def test_scores_that_differ_are_refused():
    def shifted(x):
        return x.sigmoid() + 1e-4 * torch.onnx.is_in_onnx_export()

    with pytest.raises(UserError, match="differs from PyTorch's"):
        checked(shifted, "scores")


class OffWhereBright(torch.nn.Module):
    """Its exported boxes are wrong if one of the `pixels` is lit."""

    def __init__(self, pixels):
        super().__init__()
        self.pixels = pixels

    def forward(self, x):
        lit = sum(x[:, 0, row, column] for row, column in self.pixels)[:, None, None]
        boxes = x.new_ones(1, 2, 4) + lit * torch.onnx.is_in_onnx_export()
        return x.mean(dim=(1, 2)), boxes


def test_a_detector_may_differ_on_one_input_of_a_shape_but_not_on_two():
    image = torch.zeros(2, 3, 2, 2)
    image[:, :, 0, 0] = 1

    def difference(pixels):
        spec = Export(OffWhereBright(pixels), [image], {}, "images", ["scores", "boxes"])
        return checked_model(spec).difference

    assert difference([(0, 0)]) < 1e-6
    with pytest.raises(UserError, match="differs from PyTorch's"):
        difference([(0, 0), (1, 0)])
