"""The keypoint head. Each cell of a crop's map casts a weighted vote on where each point lies."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from detr.convolution import conv_block
from detr.layers import Residual

_WIDTH = 64
_DILATIONS = (1, 2, 4)  # so that a cell sees the whole object, and can tell its points apart
_SPREAD = 1.0  # cells: the deviation of the weights that are taught
_VOTING_RADIUS = 2.0  # cells around the likeliest one


class KeypointHead(nn.Module):
    """`rows` lists for each class the outputs that are its points. Classes may share them."""

    rows: Tensor

    def __init__(self, width: int, rows: Sequence[Sequence[int]]) -> None:
        super().__init__()
        most = max(map(len, rows))
        padded = [[*own, *[0] * (most - len(own))] for own in rows]
        self.register_buffer("rows", torch.tensor(padded), persistent=False)
        self.entry = conv_block(width, _WIDTH, kernel=1)
        self.overview = nn.Linear(_WIDTH, _WIDTH)
        blocks = (Residual(*conv_block(_WIDTH, _WIDTH, dilation=each)) for each in _DILATIONS)
        self.context = nn.Sequential(*blocks)
        self.votes = nn.Conv2d(_WIDTH, 3 * (1 + max(map(max, padded))), 1)
        for parameter in self.votes.parameters():
            nn.init.zeros_(parameter)

    def forward(self, pixels: Tensor, early: Tensor, x: Tensor, labels: Tensor) -> Tensor:
        """Return (n, points, 3, cells, cells): a logit, and an offset in cells along x and y."""
        x = self.entry(x)
        x = self.context(x + self.overview(x.mean(dim=(2, 3)))[:, :, None, None])
        votes = self.votes(x).float().unflatten(1, (-1, 3))
        own = self.rows[labels][:, :, None, None, None]
        return votes.gather(1, own.expand(-1, -1, *votes.shape[2:]))


def _places(votes: Tensor) -> Tensor:
    """Return the middles of the cells, as (2, cells²)."""
    steps = torch.arange(votes.shape[-1], device=votes.device) + 0.5
    return torch.stack(torch.meshgrid(steps, steps, indexing="xy")).flatten(1)


def keypoint_loss(votes: Tensor, points: Tensor, is_labelled: Tensor, count: float) -> Tensor:
    """Return the cross-entropy of the weights plus the error of the offsets, as the mean of each
    crop's labelled points, divided by the `count`. `points` are (n, points, 2) shares."""
    with torch.autocast(votes.device.type, enabled=False):
        gaps = points[..., None] * votes.shape[-1] - _places(votes)
        wanted = (-gaps.square().sum(dim=2) / (2 * _SPREAD**2)).softmax(dim=2)
        logits = votes[:, :, 0].flatten(2)
        offsets = votes[:, :, 1:].flatten(3)
        errors = (offsets - gaps).abs().sum(dim=2)
        each = (wanted * (errors - logits.log_softmax(dim=2))).sum(dim=2)
        weights = is_labelled / is_labelled.sum(dim=1, keepdim=True).clamp(min=1)
        return (each * weights).sum() / count


def located(votes: Tensor) -> Tensor:
    """Return (n, points, 3): x and y in shares of the crop, and the weight that agrees on them."""
    places = _places(votes)
    weights = votes[:, :, 0].flatten(2).softmax(dim=2)
    offsets = votes[:, :, 1:].flatten(3)
    likeliest = places.T[weights.argmax(dim=2)]
    is_near = (places - likeliest[..., None]).square().sum(dim=2) <= _VOTING_RADIUS**2
    weights = (weights * is_near)[:, :, None]
    scores = weights.sum(dim=3)
    points = (weights * (places + offsets)).sum(dim=3) / scores
    return torch.cat([points / votes.shape[-1], scores], dim=2)
