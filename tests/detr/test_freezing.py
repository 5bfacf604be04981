"""Freezing any backbone."""

import pytest
import timm
import torch

from detr.backbone import build_backbone
from detr.freezing import folded


@pytest.mark.parametrize(
    "name", ["tiny", "mobilenet_v3_small", "tf_efficientnet_lite0", "convnext_atto", "resnet10t"]
)
def test_frozen_parts_stay_as_they_are_and_compute_the_same(name):
    images, plain = torch.randn(2, 3, 67, 92), build_backbone(name)
    with torch.no_grad():
        plain(images)  # moves the statistics
    shares = []
    for stages in (0, 2, 5):
        frozen = build_backbone(name, freeze_at=stages, freeze_norm=True)
        frozen.load_state_dict(plain.state_dict())
        torch.testing.assert_close(frozen(images), plain.eval()(images), atol=1e-4, rtol=1e-3)
        torch.testing.assert_close(frozen.state_dict(), plain.state_dict(), atol=0, rtol=0)
        trained = [parameter.requires_grad for parameter in frozen.parameters()]
        assert trained[0] == (stages == 0)
        shares.append(sum(trained))
    assert shares[0] > shares[1] > shares[2] == 0


@pytest.mark.parametrize("name", ["tiny", "tf_efficientnet_lite0", "resnet18", "dinov2"])
def test_the_form_for_many_images_computes_the_same(name):
    backbone, images = build_backbone(name, levels=2).eval(), torch.randn(1, 3, 64, 96)
    with torch.no_grad():
        torch.testing.assert_close(folded(backbone)(images), backbone(images), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_backbone_can_be_built_where_gradients_are_off(mode):
    with mode():
        backbone = build_backbone("mobilenet_v3_small", freeze_at=2)
        assert backbone.eval()(torch.zeros(1, 3, 64, 64))[0].shape[2:] == (2, 2)


@pytest.mark.parametrize("size", [(64, 96), (65, 96), (70, 45)])
@pytest.mark.parametrize("has_gradient", [False, True])
def test_tensorflows_padding_is_timms_for_even_and_odd_sides(size, has_gradient):
    torch.manual_seed(0)
    theirs = timm.create_model("tf_efficientnet_lite0", features_only=True).eval()
    images = torch.randn(1, 3, *size, requires_grad=has_gradient)
    torch.testing.assert_close(folded(theirs)(images), theirs(images), rtol=1e-4, atol=1e-4)
