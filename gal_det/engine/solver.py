"""Optimizers and learning-rate schedules."""

import math
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import nn

from gal_det.checkpoint.checkpoints import State
from gal_det.engine.muon import Muon


@dataclass(frozen=True)
class LRSchedule:
    """The learning rate's factor: a function of the step alone, so there is nothing to save."""

    steps: int
    cosine: bool = False
    milestones: tuple[int, ...] = ()
    gamma: float = 0.1
    warmup: int = 0
    warmup_factor: float = 0.001
    decay: tuple[int, int] | None = None  # between these steps it falls to 0, and the run ends

    @property
    def end(self) -> int:
        return self.decay[1] if self.decay else self.steps

    def __call__(self, step: int) -> float:
        if self.decay and step > self.decay[0]:
            start, end = self.decay
            return self(start) * (end - step) / (end - start)
        if self.cosine:
            factor = (1 + math.cos(math.pi * step / self.steps)) / 2
        else:
            factor = self.gamma ** bisect_right(self.milestones, step)
        if step < self.warmup:
            factor *= self.warmup_factor + (1 - self.warmup_factor) * step / self.warmup
        return factor


@dataclass(frozen=True)
class Solver:
    """See `SOLVER` in config/keys.py."""

    name: str
    lr: float
    weight_decay: float = 0.0
    momentum: float = 0.0
    betas: tuple[float, float] = (0.9, 0.999)
    eps: float = 1e-8
    final_lr: float = 0.1  # AdaBound
    gamma: float = 1e-3  # AdaBound
    lookahead: tuple[int, float] | None = None  # k, alpha
    backbone_multiplier: float = 1.0
    decay_norm_and_bias: bool = True
    # For a model with no part called `backbone`: the parameters that are not the backbone's.
    head_names: tuple[str, ...] = ()
    backbone_prefix: str | tuple[str, ...] = "backbone."
    muon_backbone: bool = False  # Muon also trains a backbone that has a lower rate

    def _is_backbone(self, name: str) -> bool:
        if self.head_names:
            return name not in self.head_names
        return name.startswith(self.backbone_prefix)

    def build(
        self, model: Iterable[tuple[str, nn.Parameter]], head: Iterable[nn.Parameter] = ()
    ) -> torch.optim.Optimizer:
        """Return an optimizer of the model's named parameters and of the GAL head's. Its first
        group has the base learning rate, and each keeps the rate it starts from as `initial_lr`."""
        kinds: dict[tuple[bool, bool], list[nn.Parameter]] = {}
        for name, parameter in model:
            if parameter.requires_grad:
                spared = parameter.ndim < 2 and not self.decay_norm_and_bias
                kinds.setdefault((self._is_backbone(name), spared), []).append(parameter)
        groups: list[State] = []
        head = list(head)
        for (backbone, spared), parameters in [*sorted(kinds.items()), ((False, False), head)]:
            if parameters:
                lr = self.lr * (self.backbone_multiplier if backbone else 1)
                decay = 0.0 if spared else self.weight_decay
                groups.append(
                    {"params": parameters, "lr": lr, "initial_lr": lr, "weight_decay": decay}
                )
                if self.name == "muon":  # a backbone at a lower rate is being fine-tuned
                    has_muon = lr >= self.lr or self.muon_backbone
                    groups[-1]["muon"] = parameters is not head and has_muon
        optimizer = self._base(groups)
        if self.lookahead is None:
            return optimizer
        from timm.optim import Lookahead

        return Lookahead(optimizer, k=self.lookahead[0], alpha=self.lookahead[1])

    def _base(self, groups: list[State]) -> torch.optim.Optimizer:
        if self.name == "sgd":
            return torch.optim.SGD(groups, self.lr, momentum=self.momentum, foreach=True)
        if self.name == "rmsprop":
            from timm.optim import RMSpropTF

            return RMSpropTF(groups, self.lr, alpha=0.9, eps=self.eps, momentum=self.momentum)
        if self.name == "adabound":
            from pytorch_optimizer import AdaBound

            bounds = {"final_lr": self.final_lr, "gamma": self.gamma}
            return AdaBound(
                groups, self.lr, betas=self.betas, eps=self.eps, weight_decouple=False, **bounds
            )
        if self.name == "muon":
            return Muon(groups, self.lr, self.betas, self.eps)
        kind = {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW}[self.name]
        return kind(groups, self.lr, betas=self.betas, eps=self.eps, fused=True)
