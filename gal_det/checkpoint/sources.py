"""Each source of weights as one typed object. A new kind is recognised in `read_weights`."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from fvcore.common.config import CfgNode
from torch import Tensor

from detr import dinov2, networks, published
from gal_det.checkpoint import checkpoints, hub
from gal_det.checkpoint.checkpoints import Checkpoint
from gal_det.checkpoint.downloads import in_cache, shards_in
from gal_det.checkpoint.hub import DINOV2
from gal_det.checkpoint.imagenet import imagenet_weights, repository_of
from gal_det.checkpoint.pretrained import library
from gal_det.checkpoint.pretrained.spec import Spec
from gal_det.config.layers import DEFAULTS, PIXEL_KEYS, Layer, flatten, get_cfg, layered
from gal_det.config.stored import Tree, stored_config
from gal_det.config.values import Values
from gal_det.data.facts import Facts
from gal_det.data.splits.identity import Learned
from gal_det.errors import UserError

NO_FILE = ("", "imagenet")  # the values of MODEL.WEIGHTS that name no file, folder or hub id
FORM_KEYS = ("MODEL.BACKBONE.DILATION", "MODEL.BACKBONE.STRIDE_IN_1X1")  # no tensor shows them
_THIRD_STAGE = re.compile(r"backbone\.body\.layer3\.\d+\.conv3\.weight")


@dataclass(frozen=True)
class StartingWeights:
    """`kind` is one of our checkpoints, a published DETR for our own `detr/`, a detector that
    transformers runs, or any other network."""

    source: str
    kind: Literal["checkpoint", "detr", "pretrained", "network"]
    tensors: Mapping[str, Tensor]  # under our names
    facts: Facts = field(default_factory=Facts)  # the classes, where they are known
    stated: Values = field(default_factory=dict)  # the config keys that others' weights need
    stored: Tree | None = None  # the config that builds the model, where there is one
    network: str | None = None  # the name of the backbone or classifier, where the source tells it
    revision: str = ""  # `id@commit`, where they come from the hub
    learned: Learned = field(default_factory=Learned)  # the samples, for our own checkpoints
    plan: Mapping[str, Any] | None = None  # likewise

    @cached_property
    def config(self) -> CfgNode | None:
        return self.stored and stored_config(self.stored, self.source)

    @property
    def usual_config(self) -> CfgNode | None:
        """Return the config for using them as they are. Our defaults are the published DETR's."""
        if self.config or self.kind != "detr" or not self.network:
            return self.config
        return layered(get_cfg(), Layer.FILE, {"MODEL.BACKBONE.NAME": self.network})

    @property
    def keys(self) -> Values:
        """Return the pixel scale and the ResNet's form, as far as the source tells them."""
        own = flatten(self.config or {})
        return {key: own[key] for key in (*PIXEL_KEYS, *FORM_KEYS)} if own else self.stated


def location(source: str) -> str:
    """Make a folder's path absolute, so that a run can be repeated from anywhere."""
    path = os.path.abspath(os.path.expanduser(source))
    return path if source and os.path.exists(path) else source


def read_imagenet(network: str) -> StartingWeights:
    """Return the network's usual weights. DINOv2's are its authors' own files, whatever it is
    called."""
    if network.removeprefix("timm/").partition(".")[0] in (dinov2.NAME, dinov2.TIMM_NAME):
        return replace(read_weights(DINOV2), source="imagenet", network=network)
    weights = StartingWeights("imagenet", "network", imagenet_weights(network), network=network)
    folder = (repository := repository_of(network)) and in_cache(repository)
    return replace(weights, revision=f"{repository}@{folder.name}") if folder else weights


def read_pretrained(source: str) -> StartingWeights:
    spec, names, tensors = library.read(location(source))
    ours = {library.PREFIX + name: tensor for name, tensor in tensors.items()}
    facts = Facts(class_names=names, class_ids=list(range(len(names))))
    stored = {**DEFAULTS, **spec.config_keys}
    revision = hub.revision_of(source)
    return StartingWeights(spec.source, "pretrained", ours, facts, stored=stored, revision=revision)


def spec_of(cfg: CfgNode | None) -> Spec | None:
    has_one = cfg and cfg.MODEL.PRETRAINED and cfg.MODEL.PRETRAINED_SPEC
    return Spec.of_text(cfg.MODEL.PRETRAINED_SPEC) if cfg and has_one else None


def _tensors_in(folder: Path) -> dict[str, Tensor]:
    files = (folder / name for name in shards_in(folder))
    return {name: x for file in files for name, x in checkpoints.load(file)["model"].items()}


def read_detr_folder(source: str) -> Checkpoint:
    """Read a plain DETR as transformers saves it."""
    folder, config = hub.find_folder(source)
    if config["model_type"] != "detr":
        raise UserError(
            f"{source} is a {config['model_type']} model. Give it as MODEL.PRETRAINED, if it is a"
            " detector. MODEL.WEIGHTS takes a plain DETR, DINOv2 or a network of timm."
        )
    tensors = _tensors_in(folder)
    names = hub.class_names(config, source)
    return {"model": tensors, "dilation": bool(config.get("dilation")), "class_names": names}


def _published_detr(source: str, content: Checkpoint) -> StartingWeights:
    tensors = published.rename(content["model"])
    facts = Facts()
    if (names := content.get("class_names")) and not names[0].startswith("LABEL_"):  # a stand-in
        facts = Facts(class_names=names, class_ids=list(range(len(names))))
    elif classes := published.coco_classes(len(tensors.get("class_embed.bias", ()))):
        facts = Facts(class_names=list(classes.values()), class_ids=list(classes))
    dilation = content.get("dilation", published.is_dilated(Path(source).name))
    stated = {} if dilation is None else {"MODEL.BACKBONE.DILATION": dilation}
    depth = {6: "resnet50", 23: "resnet101"}.get(sum(map(bool, map(_THIRD_STAGE.match, tensors))))
    is_usual = (
        tensors["query_embed.weight"].shape == (100, 256)
        if "query_embed.weight" in tensors
        else False
    )
    return StartingWeights(
        source, "detr", tensors, facts, stated, network=depth if is_usual else None
    )


def _read_folder(source: str) -> StartingWeights:
    folder, config = hub.find_folder(source)
    if config["model_type"] == "dinov2":
        if (config.get("hidden_size"), config.get("num_hidden_layers")) != (384, 12):
            raise UserError(
                f"{source} is not DINOv2's small model, {DINOV2}, which is the one read."
            )
        tensors = dinov2.with_timm_names(_tensors_in(folder))
        return StartingWeights(source, "network", tensors, network=dinov2.NAME)
    if config["model_type"] == hub.TIMM:
        tag = config.get("pretrained_cfg", {}).get("tag")
        name = f"{config['architecture']}.{tag}" if tag else f"timm/{config['architecture']}"
        return StartingWeights(source, "network", _tensors_in(folder), network=name)
    return _published_detr(source, read_detr_folder(source))


def read_weights(source: str) -> StartingWeights:
    """Read what `MODEL.WEIGHTS` names: a file, a folder or a hub id."""
    if hub.is_model_folder(source):
        return replace(_read_folder(source), revision=hub.revision_of(source))
    content = checkpoints.load(Path(source).expanduser())
    # A stock Detectron2 trainer saves the GAL head among the model's tensors.
    tensors = {k: v for k, v in content["model"].items() if not k.startswith("criterion.")}
    if "config" in content:
        content.pop("training", None)  # it is three times the size of the model
        own = StartingWeights(source, "checkpoint", tensors, content, stored=content["config"])
        return replace(own, learned=checkpoints.learned_by(content), plan=content.get("plan"))
    if published.is_published(tensors):
        return _published_detr(source, {**content, "model": tensors})
    stated: Values = {}
    if networks.is_caffe(tensors):
        scale = dict(zip(PIXEL_KEYS, networks.CAFFE_PIXELS, strict=True))
        stated = {**scale, "MODEL.BACKBONE.STRIDE_IN_1X1": True}
    return StartingWeights(source, "network", networks.with_todays_names(tensors), stated=stated)


def read_named(cfg: CfgNode) -> StartingWeights | None:
    """Read the weights that a config names. `imagenet` waits, since the plan may choose the
    network."""
    if cfg.MODEL.WEIGHTS not in (*NO_FILE, cfg.MODEL.PRETRAINED):
        is_pinned = cfg.MODEL.REVISION.startswith(f"{cfg.MODEL.WEIGHTS}@")
        return read_weights(cfg.MODEL.REVISION if is_pinned else cfg.MODEL.WEIGHTS)
    return read_pretrained(cfg.MODEL.PRETRAINED) if cfg.MODEL.PRETRAINED else None
