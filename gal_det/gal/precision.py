"""Running any criterion in float64."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from itertools import repeat
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_NARROWING = (Tensor.float, Tensor.half, Tensor.bfloat16)
_CASTS = frozenset((*_NARROWING, Tensor.to, Tensor.type))


def has_float64(device: torch.device) -> bool:
    if device.type == "xpu":
        return bool(torch.xpu.get_device_properties(device).has_fp64)
    return device.type != "mps"


def widen(tensor: Tensor) -> Tensor:
    """Return a detached float64 copy; on the CPU if the tensor's device has no float64."""
    tensor = tensor.detach()
    return (tensor if has_float64(tensor.device) else tensor.cpu()).double()


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    on = torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if on else nullcontext()


def _fits(value: Any, leader: Tensor) -> bool:
    if isinstance(value, Tensor):
        same_kind = value.dtype == leader.dtype or not value.dtype.is_floating_point
        return same_kind and value.device == leader.device
    return type(value) not in (list, tuple) or all(_fits(item, leader) for item in value)


def _follow(value: Any, leader: Tensor) -> Any:
    """Return `value`, with its tensors given the leader's precision and device."""
    if isinstance(value, Tensor):
        if value.device != leader.device and value.ndim:
            value = value.to(leader.device)
        return value.to(leader.dtype) if value.is_floating_point() else value
    if type(value) in (list, tuple):
        return type(value)(_follow(item, leader) for item in value)
    return value


def _float64_in(values: Any) -> Tensor | None:
    for value in values:
        if isinstance(value, Tensor):
            if value.dtype == torch.float64:
                return value
        elif type(value) in (list, tuple) and (found := _float64_in(value)) is not None:
            return found
    return None


class Float64Mode(TorchFunctionMode):
    """Widens whatever meets a float64 tensor, and keeps that tensor from being narrowed.

    Class weights, soft targets and tensors captured by a closure are usually float32, and many
    losses refuse to mix them with float64 inputs. `intervened` tells whether it had to.
    """

    intervened = False

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        leader = _float64_in((*args, *kwargs.values()))
        if leader is None:
            return func(*args, **kwargs)
        if func not in _CASTS and all(map(_fits, (*args, *kwargs.values()), repeat(leader))):
            return func(*args, **kwargs)
        self.intervened = True
        if func in _NARROWING:
            return leader
        name = getattr(func, "__name__", "")
        if name == "__setitem__" or (name.endswith("_") and not name.endswith("__")):
            first = args[0] if args else None  # written in place, so it cannot be swapped
            if not (isinstance(first, Tensor) and first.is_floating_point()):
                return func(*args, **kwargs)
            leader = first
        elif func in (Tensor.to, Tensor.type) and args[0] is leader:
            result = func(*args, **kwargs)
            return leader if isinstance(result, Tensor) and result.is_floating_point() else result
        return func(*_follow(args, leader), **{k: _follow(v, leader) for k, v in kwargs.items()})
