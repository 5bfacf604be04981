"""Fitting a planned batch to a GPU's memory, by accumulating over parts of it."""

import math

import torch
from fvcore.common.config import CfgNode
from torch import Tensor

from gal_det.builders.build import RunData, precision
from gal_det.config.layers import Layer, origin_of
from gal_det.engine.world import World
from gal_det.errors import unlogged
from gal_det.plan.context import Planned
from gal_det.plan.plan import Reason

_USABLE = 0.85  # of the card; the rest goes to its context and to fragments
_PASSING = 1.3  # for what lives only during a layer's work, on top of what is kept for the gradient
_HALF = 0.6  # of float32's memory, in mixed precision
_COPIES = 5  # of a trained weight: itself, its gradient, two moments and the average


def card_memory(world: World) -> int:
    """Return the bytes of the smallest card."""
    return min(world.gather(torch.cuda.get_device_properties(world.device).total_memory))


def needs(cfg: CfgNode, run: RunData) -> tuple[float, float]:
    """Return the bytes of the weights, and those kept for one of the largest samples. They are
    counted in a pass on the CPU, so the same card always gets the same plan."""
    kept: dict[int, int] = {}

    def count(x: Tensor) -> Tensor:
        kept[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
        return x

    with unlogged(), torch.random.fork_rng(devices=[]):
        model = run.adapter.build_model().train()
        batch = run.train.load([0, 0], [0, 0])
        criterion = run.adapter.build_criterion(lambda loss, _: loss)
        with torch.autograd.graph.saved_tensors_hooks(count, lambda x: x):
            run.adapter.losses(model, criterion, batch, batch.counts, 1)
    own = {x.untyped_storage().data_ptr() for x in model.state_dict().values()}
    each = sum(size for place, size in kept.items() if place not in own) / 2
    if cfg.TASK == "detection" and not (cfg.INPUT.FRAME or cfg.INPUT.TILE.SIZE):
        largest = max(cfg.INPUT.MIN_SIZE_TRAIN) * cfg.INPUT.MAX_SIZE_TRAIN
        each *= largest / math.prod(batch.inputs[0].shape[2:])
    return sum(p.nbytes * (_COPIES if p.requires_grad else 2) for p in model.parameters()), each


def within_memory(planned: Planned, run: RunData, world: World, ranks: int) -> Planned:
    """Split each batch into the fewest equal parts that fit, unless the user chose their number."""
    cfg = planned.cfg
    if origin_of(cfg, "SOLVER.ACCUMULATE") >= Layer.USER:
        return planned
    memory = card_memory(world)
    weights, each = world.from_main(needs(cfg, run) if world.is_main else (0.0, 0.0))
    each *= _PASSING * (_HALF if precision(cfg, world.device) else 1)
    own = max(cfg.SOLVER.IMS_PER_BATCH // ranks, 1)
    room = _USABLE * memory - weights
    parts = next((n for n in range(1, own) if own % n == 0 and own // n * each <= room), own)
    if parts == 1:
        return planned
    reason = Reason(
        "memory",
        f"each batch in {parts} parts, as a sample takes about {each / 2**30:.1f} of the"
        f" card's {memory / 2**30:.0f} GiB",
    )
    return planned.with_keys({"SOLVER.ACCUMULATE": parts}, reason)
