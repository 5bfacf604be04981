import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from gal_det.gal.bounds import generalization_bound, remainder_bound, revisited_remainder_bound


def remainder(loss, z, step):
    return (loss(z + step) - loss(z) - (torch.func.grad(loss)(z) * step).sum()).abs()


@pytest.mark.parametrize(
    ("loss", "lipschitz"),
    [(lambda z: F.cross_entropy(z, torch.tensor(1)), 0.5), (lambda z: z.sin().sum(), 1.0)],
)
def test_remainder_bounds_hold_and_the_revisited_one_is_tighter(loss, lipschitz):
    for scale in (0.01, 0.3, 3.0) * 4:
        z, step = torch.randn(2, 4, dtype=torch.float64)
        tighter = revisited_remainder_bound(loss, z, step * scale, lipschitz, points=16)
        assert (
            remainder(loss, z, step * scale) <= tighter < remainder_bound(lipschitz, step * scale)
        )


def test_the_conventional_bound_is_met_by_a_quadratic():
    z, step = torch.randn(2, 4, dtype=torch.float64)
    torch.testing.assert_close(remainder(lambda x: 1.5 * x @ x, z, step), remainder_bound(3, step))


def test_the_revisited_bound_as_printed_has_a_counter_example():
    def loss(z):  # each Hessian's norm is at most 2
        return z[0].cos() + z[0] * z[1]

    z, step = torch.zeros(2, dtype=torch.float64), torch.tensor([math.pi, 0], dtype=torch.float64)
    assert remainder(loss, z, step) == pytest.approx(2)
    assert revisited_remainder_bound(loss, z, step, 2, as_printed=True) < 1e-12
    assert revisited_remainder_bound(loss, z, step, 2) >= 2


def test_the_generalization_bound_holds_in_simulation():
    bound = generalization_bound(samples=50, dim=1, low=0, high=1, hypotheses=20, delta=0.1)
    assert bound == pytest.approx(math.sqrt(math.log(400) / 100))
    assert generalization_bound(50, 4, -1, 1, 20, 0.1) == pytest.approx(4 * bound)
    gaps = np.abs(np.random.default_rng(0).binomial(50, 0.5, (2000, 20)) / 50 - 0.5).max(axis=1)
    assert (gaps > bound).mean() <= 0.1 < (gaps > bound / 2).mean()
    with pytest.raises(ValueError, match="delta"):
        generalization_bound(50, 1, 0, 1, 20, delta=0)
