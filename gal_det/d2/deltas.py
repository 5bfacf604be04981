"""GAL on the foreground box deltas of Detectron2's own detectors."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.modeling import RetinaNet, box_regression
from detectron2.modeling.roi_heads import FastRCNNOutputLayers
from detectron2.structures import Boxes
from detectron2.utils import comm
from detectron2.utils.events import get_event_storage, has_event_storage
from torch import Tensor, nn

from gal_det.builders.build import gal_wrapper
from gal_det.engine.step_figures import gal_figures
from gal_det.errors import UserError
from gal_det.gal import GAL

Loss = Callable[[Tensor], Tensor]


def log_figures(gal: GAL | None, period: int) -> None:
    if has_event_storage() and gal and gal.stats and (get_event_storage().iter + 1) % period == 0:
        each = {"gal/remainder": gal.stats.remainder.abs(), "gal/acceptance": gal.stats.accepted}
        get_event_storage().put_scalars(**each, **gal_figures(gal), smoothing_hint=False)


def _criterion(z: Tensor, *, at: Loss, known: tuple[Tensor, Tensor]) -> Tensor:
    """Return the loss as a function of the deltas. At the model's own deltas it is the loss that
    the model has computed, to the last bit."""
    return known[1] if z is known[0] else at(z)


class DeltaGal(nn.Module):
    """The head's tensors are kept in a state dict's metadata, and not among its keys. So a run
    resumes with them, and the same weights fit a model that has no GAL."""

    def __init__(self, cfg: CfgNode) -> None:
        super().__init__()
        gal = gal_wrapper(cfg, comm.get_world_size())(_criterion, 4)
        assert isinstance(gal, GAL)
        self.gal, self.period = gal, cfg.SOLVER.LOG_PERIOD
        self.rate: Callable[[], float] = partial(_logged_rate, cfg.SOLVER.BASE_LR)
        self.register_state_dict_post_hook(_hide_head)
        self.register_load_state_dict_pre_hook(_show_head)

    def forward(self, loss: Tensor, deltas: Tensor, at: Loss, weight: float = 1.0) -> Tensor:
        """Return the loss. `at` gives the loss at other deltas, and the model multiplies it by
        `weight` later."""
        is_first = self.gal.stats is None
        loss = self.gal(deltas, lr=weight * self.rate(), at=at, known=(deltas, loss))
        log_figures(self.gal, 1 if is_first else self.period)
        return loss


def _logged_rate(otherwise: float) -> float:
    latest = get_event_storage().latest() if has_event_storage() else {}
    return latest["lr"][0] if "lr" in latest else otherwise


def _hide_head(own: nn.Module, state: dict[str, Tensor], prefix: str, notes: Any) -> None:
    names = [name for name in state if name.startswith(prefix)]
    notes["tensors"] = {name.removeprefix(prefix): state.pop(name) for name in names}


def _show_head(
    own: DeltaGal, state: dict[str, Tensor], prefix: str, notes: Any, *_: object
) -> None:
    tensors = own.gal.state_dict(prefix="gal.")
    stored = notes.get("tensors", {})
    fits = stored.keys() == tensors.keys() and all(
        stored[k].shape == tensors[k].shape for k in stored
    )
    state.update({prefix + name: x for name, x in (stored if fits else tensors).items()})


def _roi_loss(
    layers: Any, proposals: Tensor, truth: Tensor, deltas: Tensor, classes: Tensor
) -> Tensor:
    plain = partial(type(layers).box_reg_loss, layers)
    rows = ((classes >= 0) & (classes < layers.num_classes)).nonzero()[:, 0]
    by_class = deltas.unflatten(1, (-1, 4))
    own = by_class[rows, classes[rows] if by_class.shape[1] > 1 else 0]

    def at(z: Tensor) -> Tensor:
        share = len(rows) / max(len(classes), 1)  # it averages over the proposals that it is given
        return plain(proposals[rows].to(z), truth[rows].to(z), z, classes[rows]) * share

    weight = layers.loss_weight.get("loss_box_reg", 1.0)
    return layers.gal(plain(proposals, truth, deltas, classes), own, at, weight)


def _anchor_losses(
    net: Any,
    anchors: Sequence[Boxes],
    logits: Sequence[Tensor],
    labels: list[Tensor],
    deltas: list[Tensor],
    truth: list[Tensor],
) -> dict[str, Tensor]:
    losses = type(net).losses(net, anchors, logits, labels, deltas, truth)
    classes = torch.stack(labels)
    images, places = ((classes >= 0) & (classes != net.num_classes)).nonzero().unbind(1)
    boxes = Boxes.cat(anchors).tensor[places]
    wanted = torch.stack(truth)[images, places]

    def at(z: Tensor) -> Tensor:
        kind = net.box_reg_loss_type, net.smooth_l1_beta
        total = box_regression._dense_box_regression_loss(
            [boxes.to(z)], net.box2box_transform, [z[None]], [wanted.to(z)], ..., *kind
        )
        return total / net.loss_normalizer

    own = torch.cat(deltas, dim=1)[images, places]
    return losses | {"loss_box_reg": net.gal(losses["loss_box_reg"], own, at)}


def attach_gal(model: nn.Module, cfg: CfgNode) -> nn.Module:
    """Give a Faster, Mask or Cascade R-CNN, or a RetinaNet, GAL as the config's `GAL` keys say.
    Call it before the optimizer is built. It changes the model, and gives it back."""
    if not cfg.GAL.ENABLED or any(isinstance(part, GAL) for part in model.modules()):
        return model
    parts: list[Any] = [
        m for m in model.modules() if isinstance(m, FastRCNNOutputLayers | RetinaNet)
    ]
    if not parts or any(len(part.box2box_transform.weights) != 4 for part in parts):
        raise UserError(
            f"GAL cannot be attached to this {type(model).__name__}: it needs the upright boxes of"
            " a Faster, Mask or Cascade R-CNN, or of a RetinaNet. Wrap the model's own box loss in"
            " gal_det.GAL, or set GAL.ENABLED False."
        )
    for part in parts:
        part.gal = DeltaGal(cfg).to(next(part.parameters()).device).train(part.training)
        if isinstance(part, RetinaNet):
            part.losses = partial(_anchor_losses, part)
        else:
            part.box_reg_loss = partial(_roi_loss, part)
    return model


class WithGal:
    """A mixin for a trainer: `class Trainer(WithGal, DefaultTrainer)`. It acts as the optimizer is
    built, so the trainer may build its model in any way."""

    def __init__(self, *args: object, **options: object) -> None:
        build = self.build_optimizer  # type: ignore[has-type]

        def with_gal(cfg: CfgNode, model: nn.Module) -> torch.optim.Optimizer:
            return follow_rate(model, build(cfg, attach_gal(model, cfg)))

        self.build_optimizer = with_gal
        super().__init__(*args, **options)


def follow_rate(model: nn.Module, optimizer: torch.optim.Optimizer) -> torch.optim.Optimizer:
    """Give GAL's tentative step the rate at which the box layers learn."""
    for part in model.modules():
        if isinstance(own := getattr(part, "gal", None), DeltaGal):
            layer: Any = part.head.bbox_pred if isinstance(part, RetinaNet) else part.bbox_pred
            groups = enumerate(optimizer.param_groups)
            index = next((i for i, g in groups if any(p is layer.weight for p in g["params"])), 0)
            own.rate = lambda index=index: optimizer.param_groups[index]["lr"]  # type: ignore[misc]
    return optimizer
