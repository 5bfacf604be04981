"""Published image networks' tensors, under the names that torchvision's models have today."""

import re
from collections import OrderedDict
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from detr.published import resnet_name

CAFFE_PIXELS = (123.675, 116.28, 103.53), (1.0, 1.0, 1.0)  # mean and deviation, of RGB
_NORM_EPS = 1e-5

_FROM_CAFFE = (
    (r"^(res_)?conv1_", "stem.conv1."),
    (r"^res(\d)_(\d+)_", r"res\1.\2."),
    (r"branch1_", "shortcut."),
    (r"branch2([abc])_", lambda found: f"conv{'abc'.index(found[1]) + 1}."),
    (r"\.bn_s$", ".norm.weight"),
    (r"\.bn_b$", ".norm.bias"),
    (r"\.w$", ".weight"),
)


def is_caffe(weights: Mapping[str, Tensor]) -> bool:
    """Tell whether these are a Caffe ResNet's, such as Detectron2's `R-50.pkl`. Those have their
    stride in the 1x1 convolution."""
    return "res2_0_branch2a_w" in weights


def _from_caffe(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Convert a Caffe ResNet's tensors. Their norms are a scale and a shift alone, and their first
    layer takes BGR."""
    renamed = {}
    for name, tensor in weights.items():
        for pattern, replacement in _FROM_CAFFE:
            name = re.sub(pattern, replacement, name)
        if name.endswith((".weight", ".norm.bias")):
            renamed[name] = tensor.flip(1) if name == "stem.conv1.weight" else tensor
        if name.endswith(".norm.weight"):
            norm = name.removesuffix("weight")
            renamed[f"{norm}running_mean"] = torch.zeros_like(tensor)
            renamed[f"{norm}running_var"] = torch.full_like(tensor, 1 - _NORM_EPS)
    return renamed


def with_todays_names(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    if is_caffe(weights):
        weights = _from_caffe(weights)
    if "stem.conv1.norm.weight" in weights and "res2.0.conv1.weight" in weights:
        return {resnet_name(name): tensor for name, tensor in weights.items()}
    dense = re.compile(r"(denselayer\d+\.(?:norm|conv))\.([12])\.")
    return {dense.sub(r"\1\2.", name): tensor for name, tensor in weights.items()}


def load_tensors(module: nn.Module, weights: Mapping[str, Tensor], strict: bool = True) -> None:
    """Load a plain dict, which lacks the layer versions that MNASNet needs."""
    versioned = OrderedDict(weights)
    versioned._metadata = module.state_dict()._metadata  # type: ignore[attr-defined]
    module.load_state_dict(versioned, strict=strict)
