"""Freezing the early stages, the batch norm or the depthwise convolutions of any image network.

A network is run once on a blank image, to see its stages and which convolution feeds which norm.
Its tensors keep their names, so the same weights load whatever is frozen.
"""

import copy
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from detr.convolution import Conv2d

ALL_STAGES = 5


@dataclass(frozen=True)
class Freezing:
    """`stages` counts the network's resolutions from the finest; 5 is always all of it. Batch norm
    is frozen in those, and with `norm` everywhere."""

    stages: int = 0
    norm: bool = False
    depthwise: bool = False


class _FrozenNorm(nn.Module):
    """Batch norm that keeps its statistics. Once `folded`, its convolution does the arithmetic.
    timm's norms end in an activation, which stays here."""

    weight: Tensor
    bias: Tensor
    running_mean: Tensor
    running_var: Tensor

    def __init__(self, norm: nn.BatchNorm2d, folded: bool) -> None:
        super().__init__()
        for name, tensor in norm.state_dict().items():
            if "." not in name:
                self.register_buffer(name, tensor)
        for name, child in norm.named_children():
            self.add_module(name, child)
        self.num_features = norm.num_features
        self.eps, self.folded = norm.eps, folded

    def scale_and_shift(self) -> tuple[Tensor, Tensor]:
        scale = self.weight * (self.running_var + self.eps).rsqrt()
        return scale, self.bias - self.running_mean * scale

    def forward(self, x: Tensor) -> Tensor:
        if not self.folded:
            x = F.batch_norm(
                x, self.running_mean, self.running_var, self.weight, self.bias, eps=self.eps
            )
        for child in self.children():
            x = child(x)
        return x


class _FoldedConv(nn.Module):
    """`norm(conv(x))` as one convolution. Gradients still reach the kernel."""

    def __init__(self, conv: nn.Conv2d, norm: _FrozenNorm) -> None:
        super().__init__()
        self.weight, self.bias = conv.weight, conv.bias
        self.layout: tuple[Any, ...] = conv.stride, conv.padding, conv.dilation, conv.groups
        self.pads_as_tensorflow = type(conv).__name__ == "Conv2dSame"
        self._norm = (norm,)  # in a tuple, so that it is not saved twice
        self.settled: tuple[Tensor, Tensor] | None = None  # once the weights no longer change

    def kernel_and_shift(self) -> tuple[Tensor, Tensor]:
        scale, shift = self._norm[0].scale_and_shift()
        if self.bias is not None:
            shift = shift + self.bias * scale
        return self.weight * scale[:, None, None, None], shift

    def forward(self, x: Tensor) -> Tensor:
        kernel, shift = self.settled or self.kernel_and_shift()
        stride, padding, dilation, groups = self.layout
        if self.pads_as_tensorflow:
            x, kernel, padding = _padded_as_tensorflow(x, kernel, stride, dilation)
        return F.conv2d(x, kernel, shift, stride, padding, dilation, groups)


def _padded_as_tensorflow(
    x: Tensor, kernel: Tensor, stride: Any, dilation: Any
) -> tuple[Tensor, Tensor, int]:
    """Return an input, a kernel and a padding that together give TensorFlow's "same" padding.

    Exported, timm's general formula grows sevenfold with each layer and takes hours to simplify, so
    the usual case is spelled out.
    """
    sides = kernel.shape[-2:]
    if not (stride == (2, 2) and dilation == (1, 1) and sides in ((3, 3), (5, 5), (7, 7))):
        from timm.layers import pad_same

        return pad_same(x, sides, stride, dilation), kernel, 0
    half = sides[0] // 2
    odd_rows = x.shape[2] % 2
    odd_columns = x.shape[3] % 2
    is_trained = torch.is_grad_enabled() and (x.requires_grad or kernel.requires_grad)
    if x.is_cpu and not (is_trained or torch.compiler.is_compiling()):
        # Zeros before the kernel shift it as well, and spare a CPU the copy of a large map.
        return x, F.pad(kernel, (1 - odd_columns, 0, 1 - odd_rows, 0)), half
    return F.pad(x, (half - 1 + odd_columns, half, half - 1 + odd_rows, half)), kernel, 0


def _is_plain_norm(module: nn.Module) -> bool:
    known = type(module) is nn.BatchNorm2d or type(module).__name__ == "BatchNormAct2d"
    return known and bool(module.affine and module.track_running_stats)


def _is_plain_conv(module: nn.Module) -> bool:
    known = type(module) in (nn.Conv2d, Conv2d) or type(module).__name__ == "Conv2dSame"
    return known and module.padding_mode == "zeros"


class _Trace(TorchFunctionMode):
    """What one forward pass shows of a network."""

    def __init__(self, network: nn.Module, side: int) -> None:
        super().__init__()
        self.stage: dict[nn.Module, int] = {}
        self._sides = [side]  # of the feature maps so far
        self._calls: list[tuple[nn.Module, Any, Any]] = []
        self._readers: Counter[int] = Counter()
        self._kept: list[Tensor] = []  # so that no id is used twice
        hooks = [module.register_forward_pre_hook(self._enter) for module in network.modules()]
        hooks += [module.register_forward_hook(self._leave) for module in network.modules()]
        training = network.training
        device = next(network.parameters()).device
        try:
            with torch.no_grad(), self:
                self._readers.update(
                    map(
                        id,
                        tree_leaves(network.eval()(torch.zeros(1, 3, side, side, device=device))),
                    )
                )
        finally:
            network.train(training)
            for hook in hooks:
                hook.remove()

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if any(isinstance(leaf, Tensor) for leaf in tree_leaves(result)):  # not just its shape
            read = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
            self._kept += read
            self._readers.update(map(id, read))
        return result

    def _enter(self, module: nn.Module, _: object) -> None:
        self.stage.setdefault(module, max(len(self._sides) - 1, 1))

    def _leave(self, module: nn.Module, inputs: tuple[Any, ...], output: object) -> None:
        if isinstance(output, Tensor) and output.ndim == 4:
            side, last = output.shape[2], self._sides[-1]
            # A halving or more; a convolution without padding trims a map but starts no stage.
            if 1 < side < 0.6 * last and side in (output.shape[1], output.shape[3]):
                self._sides.append(side)
        if isinstance(module, nn.Conv2d):
            self.stage[module] = max(len(self._sides) - 1, 1)
        self._calls.append((module, inputs[0] if inputs else None, output))

    @property
    def has_stages(self) -> bool:
        return len(self._sides) > 2

    def feeding_convs(self) -> dict[nn.Module, nn.Module]:
        """Return for each norm the convolution whose output it alone reads."""
        once = Counter(module for module, _, _ in self._calls)
        calls = [call for call in self._calls if once[call[0]] == 1]
        convs = {id(out): module for module, _, out in calls if _is_plain_conv(module)}
        return {
            module: convs[id(x)]
            for module, x, _ in calls
            if _is_plain_norm(module) and id(x) in convs and self._readers[id(x)] == 1
        }


def _stages(network: nn.Module, trace: _Trace) -> dict[nn.Module, int]:
    """Return each module's stage. A transformer of one resolution is cut into equal parts
    instead."""
    stages, stage, seen = {}, 1, 0
    total = sum(parameter.numel() for parameter in network.parameters())
    for module in network.modules():
        if trace.has_stages:
            stage = trace.stage.get(module, stage)  # one that is never called is its parent's tool
        else:
            stage = 1 + ALL_STAGES * seen // (total + 1)
            seen += sum(parameter.numel() for parameter in module.parameters(recurse=False))
        stages[module] = min(stage, ALL_STAGES)
    return stages


def freeze(
    network: nn.Module, freezing: Freezing, side: int = 256, spared: Collection[nn.Module] = ()
) -> None:
    """Change a network that takes images of this `side`, in place. `spared` layers still train."""
    if freezing == Freezing():
        return
    trace = _Trace(network, side)
    stages = _stages(network, trace)
    feeding = trace.feeding_convs()
    replacements: dict[nn.Module, Any] = {}
    for module, stage in stages.items():
        early = stage <= freezing.stages
        is_depthwise = isinstance(module, nn.Conv2d) and module.groups == module.in_channels > 1
        if (early or (freezing.depthwise and is_depthwise)) and module not in spared:
            for parameter in module.parameters(recurse=False):
                parameter.requires_grad_(False)
        if (early or freezing.norm) and _is_plain_norm(module):
            replacements[module] = _FrozenNorm(module, module in feeding)  # type: ignore[arg-type]
    for norm, conv in feeding.items():
        if norm in replacements:
            replacements[conv] = _FoldedConv(conv, replacements[norm])  # type: ignore[arg-type]
    for parent in stages:
        for name, child in parent.named_children():
            if child in replacements:
                setattr(parent, name, replacements[child])


@torch.no_grad()
def folded(network: nn.Module, side: int = 128) -> nn.Module:
    """Return a copy for predicting, with its batch norms folded into the convolutions once."""
    if not any(_is_plain_norm(m) or isinstance(m, _FoldedConv) for m in network.modules()):
        return network
    device = next(network.parameters()).device
    network = copy.deepcopy(network).cpu()  # on a GPU, the trace would be one more shape to plan
    freeze(network, Freezing(norm=True), side)
    for module in network.to(device).modules():
        if isinstance(module, _FoldedConv):
            module.settled = module.kernel_and_shift()
    return network
