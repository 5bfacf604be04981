"""Algorithm 1 of the paper, as a loss."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.linalg import vector_norm

from gal_det.gal.heads import HEADS, LabelHead, build_head
from gal_det.gal.precision import widen, without_autocast
from gal_det.gal.remainder import ClosedFormLoss, Float64Loss, expand
from gal_det.gal.stats import Stats
from gal_det.gal.watching import HeadWatch, holds

OBJECTIVES = ("paper", "released", "relative")
POLICIES = ("le", "lt", "always", "never")


class _SendGradients(torch.autograd.Function):
    """Passes a loss through; on the way back, adds given gradients to `z` and `v`.

    They are multiplied by the incoming gradient, so a scaled loss scales them too.
    """

    @staticmethod
    def forward(ctx: Any, loss: Tensor, z: Tensor, v: Tensor, to_z: Tensor, to_v: Tensor) -> Tensor:
        ctx.save_for_backward(to_z, to_v)
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        to_z, to_v = ctx.saved_tensors
        factor = scale.reshape(())
        return scale, to_z * factor, to_v * factor, None, None


def _class_indices(z: Tensor, targets: Sequence[object]) -> Tensor:
    labels = targets[0] if targets else None
    if not isinstance(labels, Tensor) or labels.is_floating_point() or labels.shape != z.shape[:-1]:
        raise ValueError(
            "head 'label' needs class indices as the first target after z: integers of shape"
            f" {tuple(z.shape[:-1])}"
        )
    return labels.reshape(-1)


class GAL(nn.Module):
    """Wraps a criterion so that `backward()` sends the model an adjusted gradient.

    With z the model's output, ∇ = ∂ℓ/∂z and η̃ = beta · lr, row by row:

        v = head(z),  g = ∇ + alpha · |∇| · v / |v|,  r = ℓ(z − η̃g) − ℓ(z) + η̃⟨∇, g⟩

    The model receives g if ℓ(z − η̃g) ≤ ℓ(z), else ∇; the head descends |r|. The value returned is
    the plain loss, and in `eval()` or under `no_grad` nothing else happens.

    Args:
        criterion: `(z, *targets) -> scalar`. It is called up to four times a step, so it must give
            the same result each time. If its class defines `with_gradient`, which takes the same
            arguments in float64 and gives the value and the gradient, that saves time.
        dim: the size of z's last axis.
        hidden: the head's hidden widths.
        alpha: the adjustment's length as a share of the gradient's, from 0 to 1.
        beta: the tentative step as a multiple of the learning rate.
        head: "mlp", "cnn", "uniform" or "normal" (noise), or a module from (rows, dim) to the same;
            or "label", a fixed rule for softmax logits whose first target is their class indices.
        policy: when the model receives g: "le" (≤), "lt" (<), "always" or "never".
        objective: "paper" (|r|), "released" (the authors' code: the first-order term is divided by
            the number of rows) or "relative" (|r| / (alpha · |r with g = ∇|)).
        bias, activation: give the head biases, and ReLUs between its layers.
        normalize: with False the adjustment is alpha · v / |v|, whatever the gradient's length.
        seed: of the head's initial weights or its noise.
        parts: into how many parts (ranks × accumulation steps) a batch is split, where their
            losses are averaged afterwards. The tentative step is then that of the whole batch.
        sync: decide the safeguard and the remainder's sign over all ranks. Every rank must then
            make the same number of calls.
    """

    _initial: Tensor
    _is_head_trained = False
    _watch: HeadWatch | None = None

    def __init__(
        self,
        criterion: Callable[..., Tensor],
        dim: int,
        hidden: Sequence[int] = (64, 16),
        alpha: float = 0.01,
        beta: float = 1.0,
        *,
        head: str | nn.Module = "mlp",
        policy: str = "le",
        objective: str = "paper",
        bias: bool = False,
        activation: bool = False,
        normalize: bool = True,
        seed: int = 0,
        parts: int = 1,
        sync: bool = False,
    ) -> None:
        super().__init__()
        for name, value, valid, wanted in (
            ("dim", dim, dim >= 1, "at least 1"),
            ("hidden", hidden, all(width >= 1 for width in hidden), "widths of at least 1"),
            ("alpha", alpha, 0 <= alpha <= 1, "between 0 and 1"),
            ("beta", beta, 0 < beta < math.inf, "positive"),
            ("head", head, isinstance(head, nn.Module) or head in HEADS, f"one of {HEADS}"),
            ("policy", policy, policy in POLICIES, f"one of {POLICIES}"),
            ("objective", objective, objective in OBJECTIVES, f"one of {OBJECTIVES}"),
            ("parts", parts, parts >= 1, "at least 1"),
        ):
            if not valid:
                raise ValueError(f"{name} must be {wanted}, not {value!r}")
        if objective == "relative" and alpha > 0.01:
            warnings.warn(
                f"objective 'relative' with alpha = {alpha}: above 0.01 a trained head can blow the"
                " outputs up, and the safeguard does not notice",
                stacklevel=2,
            )
        self.criterion = criterion
        self.dim, self.alpha, self.beta = dim, alpha, beta
        self.policy, self.objective, self.normalize = policy, objective, normalize
        self.parts, self.sync = parts, sync
        if isinstance(head, str):
            head = build_head(head, dim, hidden, bias=bias, activation=activation, seed=seed)
        self.head = head
        self.register_buffer("_initial", self._weights())
        self.stats: Stats | None = None
        self._bound: tuple[torch.optim.Optimizer, int] | None = None

    def bind(self, optimizer: torch.optim.Optimizer) -> "GAL":
        """Follow the learning rate of the optimizer's first group that is not just the head."""
        own = {id(p) for p in self.head.parameters()}
        others = (any(id(p) not in own for p in g["params"]) for g in optimizer.param_groups)
        self._bound = (optimizer, next((i for i, other in enumerate(others) if other), 0))
        self._is_head_trained = holds(optimizer, self.head)
        return self

    def head_movement(self) -> Tensor:
        """Return 1 − cosine between the head's weights and its initial ones. The length of the
        weights is left out, since it has no effect on v / |v|."""
        then = widen(self._initial)
        now = widen(self._weights()).to(then.device)  # a head without weights has no device
        return (now / now.norm() - then / then.norm()).square().sum() / 2

    def forward(
        self, z: Tensor, *targets: object, lr: float | None = None, **options: object
    ) -> Tensor:
        """Return the plain loss. `lr` stands in for a bound optimizer; `options` go to the
        criterion."""
        loss = self.criterion(z, *targets, **options)
        if not (self.training and torch.is_grad_enabled()):
            return loss
        if z.ndim == 0 or z.shape[-1] != self.dim:
            hint = "; for one output per row use z.unsqueeze(-1)" if self.dim == 1 else ""
            raise ValueError(f"z is {tuple(z.shape)}, but its last axis must be {self.dim}{hint}")
        if loss.numel() != 1:
            raise ValueError(f"the criterion must give a scalar, not {tuple(loss.shape)}")

        self._check_head()
        rows = z.detach().reshape(-1, self.dim)
        weight = next(self.head.parameters(), None)
        labels = [_class_indices(z, targets)] if isinstance(self.head, LabelHead) else []
        with without_autocast(z.device):
            v = self.head(rows.to(torch.float32 if weight is None else weight.dtype), *labels)
        with torch.no_grad():
            to_z, to_v = self._gradients(
                self._in_float64(z, targets, options),
                widen(rows),
                widen(v),
                self.beta * self._learning_rate(lr) / self.parts,
            )
        # Kept in 32 bits at least: a loss scale is applied only in the backward pass.
        to_z, to_v = (
            (gradient if x.dtype == torch.float64 else gradient.float()).to(x.device).view(x.shape)
            for x, gradient in ((z, to_z), (v, to_v))
        )
        return _SendGradients.apply(loss, z, v, to_z, to_v)

    def _check_head(self) -> None:
        if self._is_head_trained or not any(p.requires_grad for p in self.head.parameters()):
            return
        self._watch = self._watch or HeadWatch(self.head)
        self._is_head_trained = self._watch.is_trained()

    def _in_float64(
        self, z: Tensor, targets: Sequence[object], options: dict[str, object]
    ) -> Float64Loss | ClosedFormLoss:
        criterion: Any = self.criterion
        if "with_gradient" in vars(type(criterion)):  # an inherited one may be another loss's
            return ClosedFormLoss(partial(criterion.with_gradient, **options), z, targets)
        return Float64Loss(partial(criterion, **options), z.shape, targets)

    def _gradients(
        self, loss: Float64Loss | ClosedFormLoss, z: Tensor, v: Tensor, rate: float
    ) -> tuple[Tensor, Tensor]:
        """Return what to add to the gradient of `z`, and the objective's gradient for `v`."""
        start = loss.at(z)
        gradient = start.gradient
        inverse = vector_norm(v, dim=-1, keepdim=True).reciprocal_().nan_to_num_(posinf=0)
        unit = v * inverse
        length = vector_norm(gradient, dim=-1, keepdim=True)
        length = self.alpha * (length if self.normalize else length.sign() * self.parts)
        adjustment = length * unit

        end = loss.at(z.add(gradient + adjustment, alpha=-rate))
        plain_end = cache(lambda: loss.at(z.add(gradient, alpha=-rate)))
        first_order, remainder = expand(start, end)
        plain = expand(start, plain_end())[1] if self.objective == "relative" else remainder
        rows: Tensor | int = max(len(z), 1) * self.parts
        if self.sync:
            shared = torch.stack([first_order, remainder, plain, torch.full_like(plain, len(z))])
            dist.all_reduce(shared)
            first_order, remainder, plain, mean_rows = shared / dist.get_world_size()
            rows = (mean_rows * self.parts).clamp(min=1)

        if self.dim == 1:  # one output has no other direction
            to_v = torch.zeros_like(v)
        else:
            # ∂r/∂Δ = ∇ℓ(z + Δ) − ∇ℓ(z), so the head needs no second derivative.
            slope, value = end.gradient - gradient, remainder
            if self.objective == "released":
                slope = slope + (1 - 1 / rows) * gradient
                value = value + (1 - 1 / rows) * first_order
            factor = value.sign() * -rate
            if self.objective == "relative":
                divisor = self.alpha * plain.abs()
                factor = torch.where(divisor > 0, factor / divisor, 0)
            across = slope.addcmul_(unit, (slope * unit).sum(-1, keepdim=True), value=-1)
            to_v = across.mul_(inverse.mul_(length).mul_(factor))

        change = first_order + remainder  # ℓ(z + Δ) − ℓ(z), without the rounding of either
        if self.policy in ("le", "lt"):
            accepted = change <= 0 if self.policy == "le" else change < 0
        else:
            accepted = torch.full_like(change, self.policy == "always", dtype=torch.bool)
        self.stats = Stats(remainder, accepted, start, end, unit, plain_end)
        # A tentative step may leave the loss's domain; that must not poison the head.
        return torch.where(accepted, adjustment, 0), to_v.nan_to_num_(0, 0, 0)

    def _learning_rate(self, lr: float | None) -> float:
        if lr is None:
            if self._bound is None:
                raise RuntimeError(
                    "GAL needs a learning rate: call gal.bind(optimizer) or pass lr="
                )
            optimizer, group = self._bound
            return optimizer.param_groups[group]["lr"]
        if not 0 <= lr < math.inf:
            raise ValueError(f"lr must be finite and not negative, not {lr!r}")
        return lr

    def _weights(self) -> Tensor:
        parts = [p.detach().flatten() for p in self.head.parameters()]
        return torch.cat(parts) if parts else torch.zeros(0)

    def __getstate__(self) -> dict[str, object]:
        # The stats hold the last call's closure, and the watch a hook of this process.
        return {**super().__getstate__(), "stats": None, "_watch": None}

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, beta={self.beta}, objective={self.objective}"
