"""ImageNet weights of torchvision's and timm's networks, and the pixel scale they expect."""

from collections.abc import Mapping
from pathlib import Path

import torch
import torchvision
from torch import Tensor

from detr import dinov2
from detr.backbone import is_torchvision
from detr.networks import with_todays_names
from gal_det.checkpoint.downloads import WEIGHTS, NoWeightsError, snapshot
from gal_det.errors import UserError, first_line

OWN_NETWORKS = ("tiny", "small_cnn")

Channels = tuple[float, ...]


def _torchvision_choice(name: str) -> torchvision.models.WeightsEnum:
    choices = torchvision.models.get_model_weights(name)
    return getattr(choices, "IMAGENET1K_V1", choices.DEFAULT)  # V1 is what DETR used


def repository_of(name: str) -> str | None:
    """Return where a network of timm has its weights on the hub."""
    import timm

    name = "" if is_torchvision(name) else name.removeprefix("timm/")
    return (
        getattr(timm.get_pretrained_cfg(name), "hf_hub_id", None) if timm.is_model(name) else None
    )


def _timm_weights(name: str) -> Mapping[str, Tensor]:
    import timm

    source = {}
    if (repository := repository_of(f"timm/{name}")) and (
        file := snapshot(repository) / WEIGHTS
    ).exists():
        source = {"file": str(file), "custom_load": False}
    with torch.random.fork_rng(devices=[]):
        return timm.create_model(name, pretrained=True, pretrained_cfg_overlay=source).state_dict()


def _torchvision_weights(name: str) -> Mapping[str, Tensor]:
    from huggingface_hub import constants

    choice = _torchvision_choice(name)
    file = Path(torch.hub.get_dir(), "checkpoints", choice.url.rpartition("/")[2])
    if constants.HF_HUB_OFFLINE and not file.is_file():
        cause = f"HF_HUB_OFFLINE is set, so download {choice.url} elsewhere and put it at {file}"
        raise NoWeightsError(cause, cause)
    weights = choice.get_state_dict(progress=False, check_hash=True, weights_only=True)
    return with_todays_names(weights)


def imagenet_weights(name: str) -> Mapping[str, Tensor]:
    """Return a torchvision or timm network's ImageNet weights, from their cache or the internet."""
    if name in OWN_NETWORKS:
        raise UserError(f'There are no ImageNet weights for {name}. Set MODEL.WEIGHTS "".')
    try:
        if is_torchvision(name):
            return _torchvision_weights(name)
        return _timm_weights(name.removeprefix("timm/"))
    except Exception as error:  # urllib, the hub client and the unpacker each have their own
        cause = error.args[1] if isinstance(error, NoWeightsError) else first_line(error)
        raise NoWeightsError(
            f"Cannot get the ImageNet weights of {name}: {cause}. Or set MODEL.WEIGHTS to a file"
            ' that holds them, or to "" to start from scratch.',
            cause,
        ) from error


def pixel_scale(name: str) -> tuple[Channels, Channels] | None:
    """Return the mean and deviation, of 0..255, that a network's ImageNet weights were trained
    with."""
    name = dinov2.TIMM_NAME if name == dinov2.NAME else name
    if is_torchvision(name):
        known = _torchvision_choice(name).transforms()
        if name in ("googlenet", "inception_v3"):  # their `transform_input` makes it so
            known.mean = known.std = (0.5,) * 3
    else:
        import timm

        name = name.removeprefix("timm/")
        try:
            known = timm.get_pretrained_cfg(name) if timm.is_model(name) else None
        except RuntimeError as error:
            raise UserError(f"timm has no weights called {name}: {error}") from error
    if known is None or len(known.mean) != 3:
        return None
    mean, std = (tuple(round(255 * x, 4) for x in each) for each in (known.mean, known.std))
    return mean, std
