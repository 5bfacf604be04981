"""A model of the user's own, which their function builds. No file ever holds that function."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from fvcore.common.config import CfgNode
from torch import Tensor, nn

from gal_det.errors import UserError, first_line

BuildModel = Callable[..., nn.Module]

_given: ContextVar[BuildModel | None] = ContextVar("own_model", default=None)


@contextmanager
def building_with(build: BuildModel | None) -> Iterator[None]:
    """Inside, a config with `MODEL.OWN` stands for the model that this function builds."""
    if isinstance(build, nn.Module) or not (build is None or callable(build)):
        raise UserError(
            "model must be a function that builds a new model, such as"
            " model=lambda classes: MyNet(classes)."
        )
    token = _given.set(build)
    try:
        yield
    finally:
        _given.reset(token)


def given_builder() -> BuildModel | None:
    return _given.get()


def builder_for(cfg: CfgNode) -> BuildModel | None:
    """Return the user's function, if the config is of their own model."""
    build = _given.get()
    if cfg.MODEL.OWN and not build:
        raise UserError(
            "This model was built by a function of your own, and a checkpoint holds no code. In"
            " Python, pass the same function again, as in"
            " gal_det.Predictor(path, model=lambda classes: MyNet(classes)); gal_det.train takes"
            " model= too."
        )
    if build and not cfg.MODEL.OWN:
        raise UserError("This is one of gal-det's own models, so leave out model=.")
    return build


def built(build: BuildModel, outputs: int, inputs: int | None = None) -> nn.Module:
    """Call the function. That of a table may ask for the number of `inputs` before the other."""
    parameters = inspect.signature(build).parameters.values()
    named = (each for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD)
    needed = sum(each.default is each.empty for each in named)
    model = build(inputs, outputs) if needed == 2 and inputs is not None else build(outputs)
    if not isinstance(model, nn.Module):
        raise UserError(f"model= must return a torch.nn.Module, not a {type(model).__name__}.")
    return model


@torch.no_grad()
def tried(model: nn.Module, shape: tuple[int, ...]) -> object:
    """Return the output for a blank batch. This also gives lazy layers their weights."""
    modes = {module: module.training for module in model.modules()}
    try:
        return model.eval()(torch.zeros(shape))
    except (RuntimeError, AssertionError, ValueError) as error:
        hint = " INPUT.SIZE, or for a detector INPUT.FRAME, sets it." if len(shape) > 2 else ""
        raise UserError(
            f"Your model fails on an input of the shape {shape}: {first_line(error)}.{hint}"
        ) from error
    finally:
        for module, mode in modes.items():
            module.training = mode


def with_rows(model: nn.Module, shape: tuple[int, ...], outputs: int) -> nn.Module:
    """Return the model, if it gives a row of so many outputs for each sample of such a batch."""
    found = tried(model, shape)
    if not (isinstance(found, Tensor) and found.shape == (shape[0], outputs)):
        given = tuple(found.shape) if isinstance(found, Tensor) else f"a {type(found).__name__}"
        raise UserError(
            f"For an input of the shape {shape}, your model must give a tensor of the shape"
            f" {(shape[0], outputs)}, and it gives {given}."
        )
    return model
