"""Freezing any backbone, and the Muon optimizer."""

import pytest
import torch

from detr.backbone import build_backbone
from gal_det.engine.muon import Muon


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


def test_muon_is_pytorchs_on_matrices_and_adamw_on_vectors():
    start = [torch.randn(shape) for shape in ((32, 48), (48, 32), (24, 4, 3, 3), (7,))]
    ours = [tensor.clone().requires_grad_() for tensor in start]
    theirs = [tensor.clone().flatten(min(tensor.ndim - 1, 1)).requires_grad_() for tensor in start]
    optimizers = [
        Muon([{"params": ours, "weight_decay": 0.1}], 0.01, (0.9, 0.999), 1e-8),
        torch.optim.Muon(theirs[:3], 0.01, 0.1, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(theirs[3:], 0.01, weight_decay=0.1),
    ]
    for _ in range(3):
        for a, b in zip(ours, theirs, strict=True):
            a.grad = torch.randn_like(a)
            b.grad = a.grad.view_as(b).clone()
        for optimizer in optimizers:
            optimizer.step()
    for first, a, b in zip(start, ours, theirs, strict=True):
        assert (a - b.view_as(a)).norm() < 0.03 * (a - first).norm()
