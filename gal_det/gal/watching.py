"""Noticing a head that no optimizer trains. Its loss would look right, so nothing else shows it."""

import weakref
from collections import Counter
from functools import partial

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook

_STEPS_WITHOUT = 2  # of one optimizer; by then, another that holds the head has stepped too


def holds(optimizer: Optimizer, head: nn.Module) -> bool:
    own = {id(parameter) for parameter in head.parameters()}
    return any(id(each) in own for group in optimizer.param_groups for each in group["params"])


def _note(watch: "weakref.ref[HeadWatch]", optimizer: Optimizer, *_: object) -> None:
    if own := watch():
        own.note_step(optimizer)


class HeadWatch:
    """Follows the steps of all optimizers, until it is clear whether one of them has the head."""

    def __init__(self, head: nn.Module) -> None:
        self._head = head
        self._first_weights = [parameter.detach().clone() for parameter in head.parameters()]
        self._steps: Counter[int] = Counter()
        self._is_held = False
        hook = register_optimizer_step_post_hook(partial(_note, weakref.ref(self)))
        self._unhook = weakref.finalize(self, hook.remove)

    def note_step(self, optimizer: Optimizer) -> None:
        self._steps[id(optimizer)] += 1
        self._is_held |= holds(optimizer, self._head)

    def is_trained(self) -> bool:
        """Tell whether the head is known to be trained. Raise once it is known not to be."""
        if not self._is_held and max(self._steps.values(), default=0) < _STEPS_WITHOUT:
            return False
        # An optimizer that shards or widens the weights holds copies, and the head still moves.
        pairs = zip(self._first_weights, self._head.parameters(), strict=True)
        if not self._is_held and all(torch.equal(a.to(b), b) for a, b in pairs):
            raise RuntimeError(
                "No optimizer holds GAL's head, so it is not trained. Add gal.parameters() to the"
                " optimizer. With transformers' Trainer or Lightning, make GAL an attribute of the"
                " model before the optimizer is built. To keep the head as it is, call"
                " gal.requires_grad_(False)."
            )
        self._unhook()
        return True
