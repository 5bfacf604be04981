"""A model's forward and backward passes, replayed from CUDA graphs.

A GPU finishes a small kernel sooner than Python can launch the next. A graph launches a whole pass
at once, on tensors whose shapes and addresses are fixed. So each shape of input has a pair of
graphs. The losses run as usual between the two, and autograd gets the gradients as from any other
layer, so DDP, accumulation and loss scaling need to know nothing of this.
"""

import gc
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils._pytree import PyTree, tree_flatten, tree_leaves, tree_map_only, tree_unflatten

from gal_det.errors import first_line
from gal_det.memory import is_out_of_memory

MOST_SHAPES = 128  # COCO's padded batches have about half as many
_TOLERANCE = 0.02  # of a tensor's norm; on an H100, bfloat16 gradients differ by 0.003
_PROBE_SCALE = 0.01  # of the gradient that is sent back in the check, so that float16 holds it
_MOST_GROWTH = 1.25  # of an input over the first of its pool
_WEIGHT_COPIES = 3  # a gradient and two moments
_SCORING_SHARE = 0.4  # of a training step's memory

Replay = Callable[[], None]


@contextmanager
def _refusing_waits() -> Iterator[None]:
    """Have PyTorch raise where it would wait for the device, which a capture cannot do. The capture
    itself must not run under this, since PyTorch's generator waits there for another stream."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # that the mode does not see every wait
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)


def record(work: Callable[[], None], pool: Any) -> Replay:
    """Capture the kernels that `work` launches, and return the function that launches them."""
    graph = torch.cuda.CUDAGraph()
    graph.capture_begin(pool, capture_error_mode="thread_local")  # other threads pin memory
    try:
        work()
    finally:
        graph.capture_end()
    return graph.replay


def _tensors(tree: PyTree) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _agree(found: Sequence[Tensor], wanted: Sequence[Tensor]) -> bool:
    """Tell whether all pairs are alike. The mean norm allows for tensors that are only rounding."""
    errors, norms = [], []
    for ours, plain in zip(found, wanted, strict=True):
        ours, plain = (x.float().nan_to_num(0, 0, 0) for x in (ours, plain))
        errors.append(torch.dist(ours, plain))
        norms.append(plain.norm())
    sizes = torch.stack(norms)
    return bool((torch.stack(errors) <= _TOLERANCE * (sizes + sizes.mean())).all())


class _Pool:
    """The memory that a module's graphs share, since only one pair of them runs at a time."""

    def __init__(self, first_size: int) -> None:
        self.first_size = first_size  # the elements of the input that it was begun for
        self.memory = torch.cuda.MemPool()
        self.captures: dict[Hashable, _Capture] = {}
        self._blocks: dict[Hashable, Tensor] = {}

    def __del__(self) -> None:
        self.captures.clear()  # the graphs go before their memory

    def check_room(self, parameters: Sequence[Tensor]) -> None:
        """Raise unless there is room left for the optimizer and for scoring. Without graphs, those
        would use a step's memory between the steps."""
        held = sum(segment["total_size"] for segment in self.memory.snapshot())
        wanted = _WEIGHT_COPIES * sum(p.nbytes for p in parameters) + _SCORING_SHARE * held
        torch.empty(int(wanted), dtype=torch.uint8, device="cuda")
        torch.cuda.empty_cache()

    def static(self, role: str, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return tensors like these, where other captures have theirs for the same role."""
        views = []
        for index, like in enumerate(tensors):
            key = role, index, like.dtype
            if key not in self._blocks or len(self._blocks[key]) < like.numel():
                self._blocks[key] = like.new_zeros(like.numel())
            strides = torch.empty_like(like, device="meta").stride()
            views.append(self._blocks[key].as_strided(like.shape, strides))
        return views


class _Passes:
    """A module's two passes on fixed inputs, in the precision that is in force."""

    def __init__(self, module: nn.Module, arguments: PyTree) -> None:
        self._module, self._arguments = module, arguments
        self._precision = torch.get_autocast_dtype("cuda"), torch.is_autocast_enabled("cuda")
        self.parameters = {name: p for name, p in module.named_parameters() if p.requires_grad}

    def forward(self) -> PyTree:
        # A parameter's own node in autograd belongs to DDP and to another stream. Its alias has
        # a new one.
        aliases = {name: p.detach().requires_grad_() for name, p in self.parameters.items()}
        with torch.enable_grad(), torch.autocast("cuda", *self._precision, cache_enabled=False):
            result = functional_call(self._module, aliases, *self._arguments)
        self._tape = _tensors(result), aliases
        return tree_map_only(Tensor, Tensor.detach, result)

    def backward(self, output_gradients: Sequence[Tensor]) -> dict[str, Tensor]:
        """Return by name the gradients of the parameters that the forward pass has used."""
        outputs, aliases = self._tape
        del self._tape
        # Only this thread allocates from the pool.
        with (
            torch.autocast("cuda", enabled=False),
            torch.autograd.set_multithreading_enabled(False),
        ):
            found = torch.autograd.grad(outputs, aliases, output_gradients, allow_unused=True)
        return {name: gradient for name, gradient in found.items() if gradient is not None}


class _Capture:
    """The two graphs for one shape of input, and the tensors that they read and write."""

    def __init__(self, module: nn.Module, arguments: PyTree, pool: _Pool, stream: Any) -> None:
        """Capture, and raise unless a replay gives what the plain passes gave."""
        given = _tensors(arguments)
        self.inputs = pool.static("input", given)
        torch._foreach_copy_(self.inputs, given)
        passes = _Passes(module, _with_tensors(arguments, self.inputs))
        # The plain passes also let cuDNN choose its kernels, which it cannot do in a capture.
        # They run in the pool, so that the card need not hold a step's tensors twice.
        with (
            _on(stream),
            _without_trace(module),
            torch.cuda.use_mem_pool(pool.memory),
            _refusing_waits(),
        ):
            self.result = passes.forward()
            outputs = _tensors(self.result)
            probes = [_PROBE_SCALE * torch.randn_like(output) for output in outputs]
            gradients = passes.backward(probes)
        self.parameters = [passes.parameters[name] for name in gradients]
        self.outputs = pool.static("output", outputs)
        self.result = _with_tensors(self.result, self.outputs)
        self.output_gradients = pool.static("output gradient", outputs)
        self.gradients = pool.static("gradient", self.parameters)

        def forward() -> None:
            torch._foreach_copy_(self.outputs, _tensors(passes.forward()))

        def backward() -> None:
            found = passes.backward(self.output_gradients)
            torch._foreach_copy_(self.gradients, list(found.values()))

        with _on(stream), _without_trace(module):
            self.forward = record(forward, pool.memory.id)
            self.backward = record(backward, pool.memory.id)
        with _without_trace(module):
            self._check(outputs, probes, list(gradients.values()))

    def _check(self, outputs: list[Tensor], probes: list[Tensor], gradients: list[Tensor]) -> None:
        torch._foreach_zero_([*self.outputs, *self.gradients])
        torch._foreach_copy_(self.output_gradients, probes)
        self.forward()
        self.backward()
        if not (_agree(self.outputs, outputs) and _agree(self.gradients, gradients)):
            raise RuntimeError("a replay disagrees with the plain pass")

    def __call__(self, arguments: PyTree) -> PyTree:
        torch._foreach_copy_(self.inputs, _tensors(arguments))
        return _with_tensors(self.result, _Replayed.apply(self, *self.parameters))


def _with_tensors(tree: PyTree, tensors: Sequence[Tensor]) -> PyTree:
    """Return the tree with these tensors in the place of its own."""
    leaves, structure = tree_flatten(tree)
    others = iter(tensors)
    return tree_unflatten([next(others) if isinstance(x, Tensor) else x for x in leaves], structure)


@contextmanager
def _on(stream: Any) -> Iterator[None]:
    torch.cuda.synchronize()
    try:
        with torch.cuda.stream(stream):
            yield
    finally:
        torch.cuda.synchronize()


@contextmanager
def _without_trace(module: nn.Module) -> Iterator[None]:
    """Put back the generators and the batch-norm statistics. So the check draws the dropout of the
    plain pass, and a run is the same at whichever step it captures."""
    statistics = [(buffer, buffer.clone()) for buffer in module.buffers()]
    try:
        with torch.random.fork_rng(devices=[torch.cuda.current_device()]):
            yield
    finally:
        for buffer, before in statistics:
            buffer.copy_(before)


class _Replayed(torch.autograd.Function):
    """It hands out copies, since the next replay overwrites the graphs' own tensors."""

    @staticmethod
    def forward(ctx: Any, capture: _Capture, *parameters: Tensor) -> tuple[Tensor, ...]:
        ctx.capture = capture
        capture.forward()
        return tuple(torch._foreach_mul(capture.outputs, 1))

    @staticmethod
    def backward(ctx: Any, *output_gradients: Tensor) -> tuple[Tensor | None, ...]:
        capture = ctx.capture
        del ctx.capture  # a loss that is kept must not keep the pool
        torch._foreach_copy_(capture.output_gradients, output_gradients)
        capture.backward()
        return None, *torch._foreach_mul(capture.gradients, 1)


class Graphed:
    """Calls a module in training, from graphs while that works. Each call's backward pass must come
    before the next call. It is no module, so the model's tensors keep their names.

    `on_failure` is told why it has given up. The submodule called `apart` gets graphs of its own.
    """

    def __init__(
        self, module: nn.Module, on_failure: Callable[[str], None], apart: str | None = None
    ) -> None:
        self._module, self._on_failure = module, on_failure
        self._stream = torch.cuda.Stream()
        self._pool: _Pool | None = None
        self._has_failed = False
        if apart:
            setattr(self, apart, Graphed(module.get_submodule(apart), on_failure))

    def __getattr__(self, name: str) -> object:
        """Give the model's parts and methods as they are."""
        return getattr(self._module, name)

    def __call__(self, *args: object, **kwargs: object) -> object:
        capture = None if self._has_failed else self._capture_for((args, kwargs))
        return capture((args, kwargs)) if capture else self._module(*args, **kwargs)

    def _capture_for(self, arguments: PyTree) -> _Capture | None:
        leaves = tree_leaves(arguments)
        shapes = tuple((x.shape, x.dtype) if isinstance(x, Tensor) else x for x in leaves)
        if self._pool and shapes in self._pool.captures:
            return self._pool.captures[shapes]
        capture = None
        try:
            capture = self._add_capture(shapes, arguments)
        except RuntimeError as error:
            self._has_failed = True
            is_too_large = is_out_of_memory(error)
            self._on_failure("the graphs do not fit" if is_too_large else first_line(error))
        if self._has_failed:
            self._drop_pool()
        return capture

    def _add_capture(self, shapes: Hashable, arguments: PyTree) -> _Capture:
        size = sum(x.numel() for x in _tensors(arguments))
        # Small tensors fit into the blocks of large ones, but larger ones would each need new.
        if not self._pool or size > _MOST_GROWTH * self._pool.first_size:
            self._drop_pool()
            self._pool = _Pool(size)
        if len(self._pool.captures) >= MOST_SHAPES:
            raise RuntimeError(f"the batches have over {MOST_SHAPES} shapes")
        capture = _Capture(self._module, arguments, self._pool, self._stream)
        self._pool.check_room(capture.parameters)
        self._pool.captures[shapes] = capture
        return capture

    def _drop_pool(self) -> None:
        torch.cuda.synchronize()
        self._pool = None
        gc.collect()  # a graph must not be destroyed while another is being captured
        torch.cuda.empty_cache()
