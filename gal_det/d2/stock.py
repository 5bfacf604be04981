"""Detectron2's own detectors in our runs: their model, optimizer, schedule and training loader,
with our data, scores and report."""

import logging
import os
from dataclasses import fields
from typing import Any

from detectron2.checkpoint import DetectionCheckpointer
from detectron2.config import CfgNode
from detectron2.modeling import build_model
from torch import nn

from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.roi_heads.mask import MaskTraining
from gal_det.adapters.detection.task import build_detection
from gal_det.adapters.protocol import Batch
from gal_det.checkpoint.sources import StartingWeights
from gal_det.config.layers import Layer, layered
from gal_det.config.written import find_config
from gal_det.d2 import config
from gal_det.d2.deltas import attach_gal
from gal_det.data.facts import Facts
from gal_det.data.images.boxes import BoxSet
from gal_det.errors import UserError, first_line
from gal_det.pipeline.detected import Detected
from gal_det.runs.request import Request
from gal_det.structures.geometry import UNIT
from gal_det.structures.objects import Objects
from gal_det.structures.outlines import Cutout, Patch

log = logging.getLogger(__name__)


def requested_config(request: Request, weights: StartingWeights | None) -> CfgNode:
    """Return the config of `--engine detectron2`, whichever detector it asks for."""
    try:
        file = config.read_file(find_config(request.config_file)) if request.config_file else {}
    except Exception:  # our own reader tells what is wrong with it
        file = {}
    if not config.is_stock({**file, **request.given}.get("MODEL.META_ARCHITECTURE")):
        return config.unpacked(request.config(weights, config.default_config()))
    cfg = config.stock_config()
    try:
        if request.config_file:
            cfg.merge_from_file(str(find_config(request.config_file)))
    except (KeyError, ValueError, AssertionError) as error:
        raise UserError(f"{request.config_file}: {first_line(error)}") from error
    return config.packed(request.with_flags(cfg, None))


class _Adapter(DetectionAdapter):
    def detect(self, model: Any, batch: Batch) -> list[Detected]:
        pixels = batch.inputs[0][0]
        image = pixels.flip(0) if model.input_format == "BGR" else pixels
        found = model([{"image": image}])[0]["instances"].to("cpu")
        columns = found.pred_boxes.tensor, found.pred_classes, found.scores
        objects = Objects(*(column.numpy() for column in columns))
        if found.has("pred_masks"):
            cutouts = (Cutout(0, 0, mask).trimmed() for mask in found.pred_masks.numpy())
            objects = objects.with_outlines(list(map(Patch.of_cutout, cutouts)))
        return [Detected(objects.resized(found.image_size[::-1], UNIT))]


def keys_for(cfg: CfgNode, train: BoxSet) -> dict[str, object]:
    """Return the keys under which Detectron2's loader takes a set that we have read."""
    if cfg.MODEL.KEYPOINT_ON:
        raise UserError(
            "For its own keypoint head, register the data set with Detectron2 and give its name,"
            " or set MODEL.KEYPOINT_ON False."
        )
    if not cfg.MODEL.MASK_ON:
        return {}
    MaskTraining().taught(train)
    assert train.outlines
    if bare := (~train.is_outlined & ~train.crowd).sum():
        log.warning("Detectron2 learns the whole box as the mask of %d objects without one", bare)
    has_masks = (train.outlines.runs.is_filled & ~train.crowd).any()
    return {"INPUT.MASK_FORMAT": "bitmask"} if has_masks else {}


def with_classes(cfg: CfgNode, facts: Facts) -> CfgNode:
    keys = ("MODEL.ROI_HEADS.NUM_CLASSES", "MODEL.RETINANET.NUM_CLASSES")
    return layered(cfg, Layer.REQUIRED, dict.fromkeys(keys, len(facts["class_names"])))


def build_detector(cfg: CfgNode, facts: Facts) -> Any:
    """Build a stock detector. It has an `adapter`, as `GalDetr` has."""
    if cfg.INPUT.FRAME or cfg.INPUT.TILE.SIZE or cfg.PLAN.ENABLED or cfg.PLAN.MINUTES:
        raise UserError(
            "INPUT.FRAME, tiles, a plan and --minutes are for gal-det's own detector, not for"
            f" {cfg.MODEL.META_ARCHITECTURE}."
        )
    model = build_model(with_classes(cfg, facts))
    usual = build_detection(cfg, facts)
    model.adapter = _Adapter(**{each.name: getattr(usual, each.name) for each in fields(usual)})
    model.input_format = cfg.INPUT.FORMAT
    return attach_gal(model, cfg)


def load_start(model: nn.Module, source: str) -> None:
    """Load weights as Detectron2 does, which also downloads its own model zoo's files."""
    try:
        DetectionCheckpointer(model).load(os.path.expanduser(source), [])
    except Exception as error:  # its downloader and its readers each have their own
        raise UserError(
            f"Detectron2 cannot load MODEL.WEIGHTS {source}: {first_line(error)}. Give a file that"
            ' is here, or MODEL.WEIGHTS "" to start from scratch.'
        ) from error
