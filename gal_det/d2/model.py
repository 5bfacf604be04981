"""DETR with GAL as a Detectron2 meta-architecture."""

import logging
import os
from contextlib import nullcontext

import torch
import torch.nn.functional as F
from detectron2.config import CfgNode
from detectron2.data import DatasetCatalog, MetadataCatalog
from detectron2.modeling import BACKBONE_REGISTRY, META_ARCH_REGISTRY, build_backbone
from detectron2.structures import Boxes, Instances
from detectron2.utils import comm
from detectron2.utils.events import get_event_storage, has_event_storage
from PIL import Image
from torch import Tensor, nn
from torchvision.ops import box_convert

from detr import DETR, Targets
from detr.published import resnet_name
from gal_det.adapters.detection.dataset import stack_images
from gal_det.adapters.detection.detector import OwnDetector
from gal_det.adapters.detection.roi_heads import without_roi_heads
from gal_det.adapters.detection.task import build_detection
from gal_det.adapters.pixels import as_tensor
from gal_det.adapters.protocol import device_of
from gal_det.builders import build
from gal_det.checkpoint.sources import read_weights
from gal_det.config.layers import Layer, layered
from gal_det.d2.catalog import DatasetDict
from gal_det.d2.deltas import log_figures
from gal_det.data.facts import Facts
from gal_det.data.images.files import resized
from gal_det.engine.learner import find_gal
from gal_det.errors import UserError
from gal_det.structures.geometry import UNIT
from gal_det.structures.objects import Objects

log = logging.getLogger(__name__)


class RegisteredBackbone(nn.Module):
    """The coarsest feature maps of a backbone from Detectron2's registry."""

    def __init__(self, cfg: CfgNode) -> None:
        super().__init__()
        own = cfg.MODEL.BACKBONE
        cfg = cfg.clone()
        cfg.defrost()
        cfg.MODEL.RESNETS.STRIDE_IN_1X1 |= own.STRIDE_IN_1X1
        cfg.MODEL.RESNETS.RES5_DILATION = 2 if own.DILATION else cfg.MODEL.RESNETS.RES5_DILATION
        self.body = build_backbone(cfg)
        shapes = self.body.output_shape()
        self.names = sorted(shapes, key=lambda name: shapes[name].stride)[-own.LEVELS :]
        self.strides = {name: shapes[name].stride for name in self.names}

    def forward(self, images: Tensor) -> list[Tensor]:
        """Return the feature maps. A pyramid needs sides that its strides divide. What padding adds
        is cut off again."""
        height, width = images.shape[2:]
        step = max(self.body.size_divisibility, 1)
        features = self.body(F.pad(images, (0, -width % step, 0, -height % step)))
        return [
            features[name][:, :, : -(-height // stride), : -(-width // stride)]
            for name, stride in self.strides.items()
        ]

    def use_native_names(self) -> None:
        """Save and load a ResNet's tensors under torchvision's names, as the native engine does."""
        pairs = [(name, resnet_name(name)) for name in self.body.state_dict()]

        def rename(state: dict[str, Tensor], prefix: str, back: bool) -> None:
            for old, new in (pair[::-1] if back else pair for pair in pairs):
                if f"{prefix}body.{old}" in state:
                    state[f"{prefix}body.{new}"] = state.pop(f"{prefix}body.{old}")

        self.register_state_dict_post_hook(lambda _, state, at, __: rename(state, at, False))
        self.register_load_state_dict_pre_hook(lambda _, state, at, *__: rename(state, at, True))


def _catalog_classes(cfg: CfgNode) -> Facts:
    count, names = cfg.MODEL.DETR.NUM_CLASSES, None
    for name in (*cfg.DATASETS.TRAIN, *cfg.DATASETS.TEST)[:1] if not count else ():
        if name in DatasetCatalog and MetadataCatalog.get(name).get("thing_classes") is None:
            DatasetCatalog.get(name)  # a COCO set learns its classes when it is first read
        names = MetadataCatalog.get(name).get("thing_classes")
    if not (names or count) and os.path.isfile(cfg.MODEL.WEIGHTS):
        names = read_weights(cfg.MODEL.WEIGHTS).facts.get("class_names")
    if not (names or count):
        raise UserError("Set MODEL.DETR.NUM_CLASSES, or register the data set with thing_classes.")
    names = names or [str(index) for index in range(count)]
    return {"class_names": names, "class_ids": list(range(len(names)))}


def network_name(cfg: CfgNode) -> str:
    """Return the backbone's name, as torchvision and timm know it."""
    name = cfg.MODEL.BACKBONE.NAME
    return f"resnet{cfg.MODEL.RESNETS.DEPTH}" if name == "build_resnet_backbone" else name


def refuse_native_keys(cfg: CfgNode) -> None:
    asked = {
        "MODEL.PRETRAINED": cfg.MODEL.PRETRAINED,
        "--add-classes": cfg.MODEL.ADD_CLASSES,
        "DATASETS.BACKGROUND": cfg.DATASETS.BACKGROUND,
        "SOLVER.FALL_BACK": cfg.SOLVER.FALL_BACK,
    }
    for name in filter(asked.get, asked):
        raise UserError(f"{name} needs the native engine: leave out --engine detectron2.")


def without_second_look(cfg: CfgNode) -> CfgNode:
    """Switch it off with a warning, since a native run's config and weights have to work here."""
    if not cfg.MODEL.SECOND_LOOK.ENABLED:
        return cfg
    log.warning("The second look needs the native engine, so the detector runs alone.")
    return layered(cfg, Layer.REQUIRED, without_roi_heads())


@META_ARCH_REGISTRY.register()
class GalDetr(DETR):
    """Its tensors have the native model's names, plus `criterion.*` for the GAL head."""

    def __init__(self, cfg: CfgNode, classes: Facts | None = None) -> None:
        refuse_native_keys(cfg)
        cfg = without_second_look(cfg)
        adapter = build_detection(cfg, classes or _catalog_classes(cfg))
        if adapter.kept:
            raise UserError("--add-classes needs the native engine: leave out --engine detectron2.")
        registered = cfg.MODEL.BACKBONE.NAME in BACKBONE_REGISTRY
        own = adapter.detector
        assert isinstance(own, OwnDetector)
        backbone = RegisteredBackbone(cfg) if registered else own.build_backbone()
        super().__init__(backbone, len(adapter.class_names), own.architecture)
        self.adapter, self.cfg = adapter, cfg
        self.criterion = adapter.build_criterion(build.gal_wrapper(cfg, comm.get_world_size()))
        device = torch.device(cfg.MODEL.DEVICE)
        # Detectron2's mixed precision is for CUDA only.
        self.cpu_precision = build.precision(cfg, device) if device.type == "cpu" else None
        # Until a trainer binds its optimizer, GAL follows the rate that Detectron2 logs.
        self._logged_rate = torch.optim.SGD([torch.zeros(1)], cfg.SOLVER.BASE_LR)
        if gal := find_gal(self):
            gal.bind(self._logged_rate)

    def _sized(self, item: DatasetDict) -> Tensor:
        """Resize the image to the model's input. Detectron2's own loaders and predictor know
        nothing of INPUT.FRAME and tiles."""
        image, how = item["image"], self.adapter.preprocessing
        if not (how.frame or (how.tiling and not self.training)):
            return image
        size = image.shape[2], image.shape[1]
        wanted = how.input_size((item.get("width", size[0]), item.get("height", size[1])))
        if size == wanted or (self.training and size == wanted[::-1]):
            return image
        pixels = image.round().byte().permute(1, 2, 0).cpu().numpy()
        return as_tensor(resized(Image.fromarray(pixels), wanted))

    def forward(self, inputs: list[DatasetDict]) -> object:  # type: ignore[override]
        """Return the instances, or in training weighted losses and nothing else, since Detectron2
        sums every entry."""
        device = device_of(self)
        pixels, padding = stack_images([self._sized(item).to(device) for item in inputs])
        pixels = pixels.flip(1) if self.cfg.INPUT.FORMAT == "BGR" else pixels
        if not self.training:
            found = self.adapter.objects_in(super().forward, pixels, padding)
            return [
                {"instances": _instances(*pair, device)} for pair in zip(found, inputs, strict=True)
            ]

        storage = get_event_storage() if has_event_storage() else None
        if storage is not None and "lr" in storage.latest():
            self._logged_rate.param_groups[0]["lr"] = storage.latest()["lr"][0]
        targets = _targets([item["instances"] for item in inputs]).to(device)
        counts = comm.all_gather(targets.counts)
        with torch.autocast("cpu", self.cpu_precision) if self.cpu_precision else nullcontext():
            outputs = self.adapter.runner.run(super().forward, pixels, padding)
        losses = self.criterion(outputs, targets, [n for rank in counts for n in rank], len(counts))
        log_figures(find_gal(self.criterion), self.cfg.SOLVER.LOG_PERIOD)
        return losses


def _targets(images: list[Instances]) -> Targets:
    labels, boxes = [], []
    for objects in images:
        objects = objects[objects.gt_boxes.nonempty()]
        corners = objects.gt_boxes.tensor
        labels.append(objects.gt_classes)
        boxes.append(
            box_convert(
                corners / corners.new_tensor(objects.image_size[::-1] * 2), "xyxy", "cxcywh"
            )
        )
    return Targets.pad(labels, boxes)


def _instances(found: Objects, item: DatasetDict, device: torch.device) -> Instances:
    height = item.get("height", item["image"].shape[1])
    width = item.get("width", item["image"].shape[2])
    return Instances(
        (height, width),
        pred_boxes=Boxes(torch.from_numpy(found.resized(UNIT, (width, height)).boxes)),
        scores=torch.from_numpy(found.confidence),
        pred_classes=torch.from_numpy(found.labels),
    ).to(device)
