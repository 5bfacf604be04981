"""The fast variant's decoding: feature cells propose boxes, and the decoder refines the best."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from detr.architecture import Architecture, Memory, Outputs, Proposals
from detr.boxes import compare, refine
from detr.layers import MLP, Linear
from detr.position import cell_centres, gaussian_bias, sine_code

_CANDIDATES = 4  # cells per query, among which the distinct ones are sought
_AROUND = (-0.65, -0.5, -0.35, 0.0, 0.35, 0.5, 0.65)  # from a box's centre, in shares of its side
_HELD_BACK = 4.0  # taken off the logits of a repeated box


class ProposalDecoding(nn.Module):
    """A base class of `DETR` and not a part of it, since checkpoints hold these layers under
    top-level names, and the optimizer's state by their order."""

    architecture: Architecture
    stride: int
    decoder: nn.ModuleList
    decoder_norm: nn.LayerNorm
    class_embed: Linear
    bbox_embed: MLP
    edge_grid: Tensor

    def _add_proposal_heads(self, classes: int, detail: int) -> None:
        a = self.architecture
        self.bbox_embed.start_at_zero()
        self.memory_norm = nn.LayerNorm(a.width)
        if a.distinct:  # the decoder starts from the cells' scores, and learns a correction
            for parameter in self.class_embed.parameters():
                nn.init.zeros_(parameter)
        else:
            self.proposal_class_embed = a.class_head(classes)
        self.dense_class_embed = a.class_head(classes)
        self.proposal_bbox_embed = MLP(a.width, a.width, 4).start_at_zero()
        self.box_position = MLP(2 * a.width, a.width, a.width)
        if a.edges:
            self.edge_embed = MLP(len(_AROUND) ** 2 * detail, 2 * a.width, a.width)
            grid = torch.cartesian_prod(*[torch.tensor(_AROUND)] * 2)
            self.register_buffer("edge_grid", grid, persistent=False)

    def _decode_proposals(
        self, memory: Memory, feature: Tensor, real: Tensor, detail: Tensor | None
    ) -> Outputs:
        """Decode from the best cells. `feature` is the map that `memory` came from; `real` (B, H,
        W) is 0 on padding."""
        a, bias = self.architecture, memory.bias
        tokens = self.memory_norm(memory.tokens)
        cell = self.stride / torch.stack([real[:, 0].sum(1), real[:, :, 0].sum(1)], dim=1)
        xs, ys = cell_centres(feature, cell)
        cells, queries = self._propose(tokens, _anchors(xs, ys, a.anchor * cell), bias)

        x = _take(tokens, queries.cells)
        box = queries.boxes
        if detail is None:
            detail = tokens.unflatten(1, feature.shape[2:]).permute(0, 3, 1, 2)
        extent = torch.stack([cell[:, 0] * feature.shape[3], cell[:, 1] * feature.shape[2]], dim=1)
        keys, logits, boxes = tokens + memory.position, [], []
        for layer in self.decoder:
            box = box.detach()
            place = self.box_position(sine_code(box, a.width // 2, a.temperature))
            if a.edges:
                seen = _sampled(detail, box, self.edge_grid, extent)
                x = layer(x + self.edge_embed(seen), place, None)
            else:
                near = gaussian_bias(box, xs, ys, cell, a.heads)
                x = layer(x, place, keys, tokens, near if bias is None else near + bias)
            state = self.decoder_norm(x)
            box = refine(box, self.bbox_embed(state).float())
            boxes.append(box)
            with torch.autocast(x.device.type, enabled=False):  # 16-bit scores would tie
                logits.append(self.class_embed(state) + queries.logits)
        if not self.training:
            return Outputs(logits[-1][None], boxes[-1][None])
        return Outputs(torch.stack(logits), torch.stack(boxes), cells)

    def _propose(
        self, tokens: Tensor, anchors: Tensor, bias: Tensor | None
    ) -> tuple[Proposals, "_Queries"]:
        a = self.architecture
        boxes = refine(anchors, self.proposal_bbox_embed(tokens).float())
        if a.distinct:
            with torch.autocast(tokens.device.type, enabled=False):
                dense = self.dense_class_embed(tokens)
                queries = _distinct(dense.detach(), boxes.detach(), bias, a)
            return Proposals(None, dense, boxes), queries
        logits = self.proposal_class_embed(tokens).float()
        scores = logits if a.class_loss == "focal" else logits.softmax(-1)[..., :-1]
        best = _best(scores, bias, a.queries)
        proposals = Proposals(logits, self.dense_class_embed(tokens).float(), boxes)
        return proposals, _Queries(best, _take(boxes, best), 0.0)


class _Queries(NamedTuple):
    cells: Tensor  # (B, Q) indices
    boxes: Tensor  # (B, Q, 4)
    logits: Tensor | float  # (B, Q, classes), to which the decoder's are added


def _take(rows: Tensor, indices: Tensor) -> Tensor:
    """Return (B, N, C) rows at (B, K) indices."""
    return rows.gather(1, indices[..., None].expand(-1, -1, rows.shape[-1]))


def _sampled(feature: Tensor, boxes: Tensor, grid: Tensor, extent: Tensor) -> Tensor:
    """Sample (B, Q, points * C) values from a (B, C, h, w) map, on a (points, 2) grid over each of
    the (B, Q, 4) boxes. `extent` (B, 2) is the map's size in the boxes' units."""
    points = (boxes[:, :, None, :2] + grid * boxes[:, :, None, 2:]) / extent[:, None, None]
    found = F.grid_sample(feature.float(), 2 * points - 1, align_corners=False)
    return found.permute(0, 2, 3, 1).flatten(2)


def _best(scores: Tensor, bias: Tensor | None, count: int) -> Tensor:
    """Return (B, count) indices of the cells with the highest (B, N, classes) scores, best
    first."""
    best = scores.amax(-1) if bias is None else scores.amax(-1) + bias[:, 0, 0]
    return best.topk(torch.sym_min(count, best.shape[1])).indices


def _distinct(logits: Tensor, boxes: Tensor, bias: Tensor | None, a: Architecture) -> _Queries:
    """Return the best cells, once those that repeat a better one's box are held back. Each box
    becomes the mean of those that overlap it, weighted by their scores."""
    cells = _best(logits, bias, max(_CANDIDATES * a.queries, 100))
    logits = _take(logits, cells)
    boxes = _take(boxes, cells)
    overlap = compare(boxes[:, :, None], boxes[:, None])[0]
    overlap = torch.where(overlap > a.distinct, overlap, 0.0)
    scores = logits.amax(-1).sigmoid()
    is_repeated = overlap.tril(-1).amax(-1, keepdim=True) > 0
    logits = torch.where(is_repeated, logits - _HELD_BACK, logits)
    kept = _best(logits, None, a.queries)
    votes = _take(overlap, kept) * (scores.square()[:, None] + 1e-12)
    voted = votes @ boxes / votes.sum(-1, keepdim=True)
    return _Queries(cells.gather(1, kept), voted, _take(logits, kept))


def _anchors(xs: Tensor, ys: Tensor, size: Tensor) -> Tensor:
    """Return (B, h * w, 4) boxes of one (B, 2) size, on a grid of (B, w) and (B, h) centres."""
    centres = torch.stack(torch.broadcast_tensors(xs[:, None], ys[:, :, None]), -1).flatten(1, 2)
    return torch.cat([centres, size[:, None].expand_as(centres)], dim=-1)
