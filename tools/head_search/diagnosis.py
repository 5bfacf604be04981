"""What the paper's head does to the held-out images' logits and loss, against the plain run."""

import numpy as np
import torch
from torch import Tensor

from head_search.probe import NOISE, Probe, Setting
from head_search.variants import centred

ALPHAS = (0.001, 0.003, 0.01, 0.03, 0.1)

Figures = dict[str, float]


def _cosine(a: Tensor, b: Tensor) -> float:
    return torch.cosine_similarity(centred(a).flatten(), centred(b).flatten(), 0).item()


def _one_seed(probe: Probe, seed: int) -> list[Figures]:
    plain, rows = probe.train(Setting(), seed), []
    z = plain.logits
    likeliest = z.topk(min(5, z.shape[1])).indices
    for alpha in ALPHAS:
        own, mirrored, reshuffled, noise = (
            probe.train(Setting(name, alpha), seed)
            for name in ("paper", "mirrored", "reshuffled", NOISE)
        )
        assert own.gal
        shift, size = centred(own.logits - z), centred(z).norm()
        among_likeliest = centred(shift.gather(1, likeliest)).norm()
        rows.append(
            {
                "alpha": alpha,
                "head movement": own.gal.head_movement().item(),
                "shift": (shift.norm() / size).item(),
                "shift, top 5": (among_likeliest / centred(z.gather(1, likeliest)).norm()).item(),
                "shift, reshuffled": (centred(reshuffled.logits - z).norm() / size).item(),
                "shift, noise": (centred(noise.logits - z).norm() / size).item(),
                "cosine with -h(z)": _cosine(shift, -own.gal.head.get_submodule("mlp")(z).detach()),
                "cosine with mirrored": _cosine(shift, mirrored.logits - z),
                # A head and its mirror image are equally likely, so the odd part averages out.
                "loss": (own.loss + mirrored.loss) / 2 - plain.loss,
                "loss, noise": noise.loss - plain.loss,
                "top1": (own.top1 + mirrored.top1) / 2 - plain.top1,
            }
        )
    return rows


def diagnose(probe: Probe, seeds: int) -> list[Figures]:
    """Means over the seeds, a row per alpha. A shift is a share of the plain logits' length."""
    found = [_one_seed(probe, seed) for seed in range(seeds)]
    return [
        {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
        for rows in zip(*found, strict=True)
    ]
