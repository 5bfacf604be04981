"""The Muon optimizer."""

import torch

from gal_det.adapters.precision import has_bfloat16
from gal_det.engine.muon import Muon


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


def test_a_wide_matrix_of_low_rank_gets_the_update_of_the_iteration_in_float64():
    weight = torch.zeros(16, 96, requires_grad=True)
    weight.grad = torch.randn(16, 3) @ torch.randn(3, 96) + 1e-2 * torch.randn(16, 96)
    x = (weight.grad / weight.grad.norm()).double()
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.7750 * gram) @ x
    Muon([{"params": [weight]}], 1 / (0.2 * 96**0.5), (0.9, 0.999), 1e-8).step()
    tolerance = 0.2 if has_bfloat16(weight.device) else 1e-3
    assert (weight + x).norm() < tolerance * x.norm()
