"""8-bit files, and what older runtimes and small installs need."""

import logging
import sys
import tomllib
from collections import Counter
from itertools import chain, pairwise
from pathlib import Path

import numpy as np
import onnx
import pytest
import timm
import torch
from support import ROOT, checkpoint
from torch import nn

from detr.backbone import build_backbone
from detr.dinov2 import WIDTH, VisionTransformer
from gal_det import Predictor
from gal_det.export import quantization
from gal_det.export.int8 import export_in_8_bits
from gal_det.export.onnx_file import OnnxExport
from gal_det.export.tracing import traced
from gal_det.inference.backends.onnx_runtime import session_of
from gal_det.reporting import fonts


def output_of(model, x):
    return session_of(model.SerializeToString()).run(None, {"x": x.numpy()})[0]


def error_of(model, wanted, x):
    return np.abs(output_of(model, x) - wanted).mean() / np.abs(wanted).mean()


def test_fused_attention_is_exact_and_8_bits_are_close():
    body = nn.Sequential(*VisionTransformer().blocks[:2])
    x = torch.randn(2, 20, WIDTH)
    with torch.no_grad():
        wanted = body(x).numpy()
    model = traced(body, {"x": x}, [(0,)], ["y"])
    small = quantization.in_8_bits(model)
    assert error_of(small, wanted, x) < 0.03
    assert small.ByteSize() < 0.3 * model.ByteSize()
    quantization.fuse_attention(model)
    kinds = Counter(node.op_type for node in model.graph.node)
    assert (kinds["MultiHeadAttention"], kinds["Transpose"]) == (2, 0)
    assert error_of(model, wanted, x) < 1e-5


@pytest.mark.parametrize("standalone", [False, True])
def test_an_8_bit_export_is_scored_beside_the_float_one(trained, caplog, standalone):
    predictor = Predictor(trained("classification"))
    logging.getLogger("gal_det").propagate = True
    export_in_8_bits(OnnxExport(predictor, Path("m.onnx"), standalone), large=0)
    said = caplog.text
    assert "top1 on 30 test images" in said
    assert "times as fast here" in said
    model = onnx.load("m.onnx")
    assert "QuantizeLinear" in {node.op_type for node in model.graph.node}
    assert model.ir_version == 9
    onnx.checker.check_model(model)


def test_a_frozen_tensor_is_stored_once(cli, tasks):
    frozen = "MODEL.BACKBONE.FREEZE_AT 2 MODEL.BACKBONE.FREEZE_ANY True SOLVER.EMA_DECAY 0.9"
    cli("train", *tasks["detection"], *frozen.split(), "OUTPUT_DIR", "r")
    stored = checkpoint("r")
    pairs = [(x, stored["training"]["model"][name]) for name, x in stored["model"].items()]
    is_shared = [a.data_ptr() == b.data_ptr() for a, b in pairs]
    assert is_shared == [a.equal(b) for a, b in pairs]
    assert 0 < sum(is_shared) < len(pairs)


def test_the_small_install_asks_for_the_same_versions():
    whole, small = (
        tomllib.loads(Path(folder, "pyproject.toml").read_text())["project"]
        for folder in (ROOT, ROOT / "predict")
    )
    assert set(small["dependencies"]) < set(whole["dependencies"])
    for extra in ("track", "serve"):
        assert small["optional-dependencies"][extra] == whole["optional-dependencies"][extra]


def test_captions_are_drawn_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert [fonts.legible(name, 3) for name in ("cat", "Käse")] == ["cat", "class 3"]
    assert fonts.font_for("cat", 12).getlength("cat") > 0


def test_kernels_that_the_graph_computes_are_quantised_too():
    body = build_backbone("resnet18", freeze_at=5).eval()
    x = torch.randn(2, 3, 64, 64)
    model = traced(body, {"x": x}, [(0,)], ["y"])
    small = quantization.in_8_bits(model, [x.numpy()], large=0)
    assert error_of(small, output_of(model, x), x) < 0.1
    assert small.ByteSize() < 0.5 * model.ByteSize()


def small_kernels(model):
    stored = model.graph.initializer
    return [each for each in stored if each.data_type == each.INT8 and len(each.dims) > 1]


def convolutions(*widths):
    pairs = (
        [nn.Conv2d(before, after, 3, padding=1), nn.ReLU6()] for before, after in pairwise(widths)
    )
    return nn.Sequential(*chain.from_iterable(pairs))


class ThreeBranches(nn.Module):
    """Two large backbones, as a grown model has, and a small stem, under one head."""

    def __init__(self):
        super().__init__()
        self.branches = nn.ModuleList(convolutions(3, width, width, 8) for width in (250, 240, 16))
        self.head = nn.Linear(8, 8, bias=False)

    def forward(self, x):
        return self.head(sum(branch(x).mean(dim=(2, 3)) for branch in self.branches))


def test_only_the_inside_of_each_large_backbone_is_quantised():
    x = torch.randn(4, 3, 8, 8)
    model = traced(ThreeBranches(), {"x": x}, [(0,)], ["y"])
    assert quantization.in_8_bits(model) is None
    small = quantization.in_8_bits(model, [x.numpy()])
    assert sorted(each.dims[:2] for each in small_kernels(small)) == [[240, 240], [250, 250]]
    assert error_of(small, output_of(model, x), x) < 0.05


def test_large_images_are_calibrated_one_at_a_time_and_crops_together():
    model = traced(convolutions(3, 4, 4, 4), {"x": torch.randn(2, 3, 8, 8)}, [(0, 2, 3)], ["y"])

    def scales(batches):
        stored = quantization.in_8_bits(model, batches, large=0).graph.initializer
        return [onnx.numpy_helper.to_array(x).tolist() for x in stored if x.name.endswith("scale")]

    tiles, crops = torch.randn(3, 3, 384, 384).numpy(), torch.randn(3, 3, 64, 64).numpy()
    assert scales([tiles]) == scales(list(tiles[:, None]))
    assert scales([crops]) != scales(list(crops[:, None]))


def test_a_backbone_with_pooled_shortcuts_is_quantised_whole():
    body = timm.create_model("resnet10t").eval()
    x = torch.randn(2, 3, 64, 64)
    model = traced(body, {"x": x}, [(0,)], ["y"])
    small = quantization.in_8_bits(model, [x.numpy()])
    count = sum(isinstance(module, nn.Conv2d) for module in body.modules())
    assert len(small_kernels(small)) == count - 2
    assert error_of(small, output_of(model, x), x) < 0.1
