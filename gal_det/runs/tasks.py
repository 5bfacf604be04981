"""From a config to data and an adapter."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from fvcore.common.config import CfgNode

from detr import Architecture, HungarianMatcher
from detr.freezing import ALL_STAGES, Freezing
from detr.resnet import RESNETS
from gal_det.adapters.detection.adapter import Detection
from gal_det.adapters.detection.augment import Augmentation
from gal_det.adapters.detection.pretrained.adapter import PretrainedDetection
from gal_det.adapters.detection.pretrained.spec import Spec
from gal_det.adapters.detection.resizing import Resizing
from gal_det.adapters.detection.tiles import Tiling
from gal_det.adapters.protocol import Adapter, Feed
from gal_det.data.problems import ReadOptions
from gal_det.data.splits import Sources, Splits, load_splits
from gal_det.errors import UserError, some

log = logging.getLogger(__name__)

Facts = Mapping[str, Any]


def read_options(cfg: CfgNode) -> ReadOptions:
    data = cfg.DATASETS
    return ReadOptions(
        image_root=data.IMAGE_ROOT,
        box_format=data.BOX_FORMAT,
        skip_bad_images=data.SKIP_BAD_IMAGES,
        missing=data.MISSING,
        decimal=data.DECIMAL,
        header=data.HEADER,
        format=data.FORMAT,
        encoding=data.ENCODING,
        target=data.TARGET,
    )


def sources(cfg: CfgNode) -> Sources:
    data = cfg.DATASETS
    return Sources(
        data.TRAIN, data.VAL, data.TEST, data.VAL_FRACTION, data.TEST_FRACTION, data.SPLIT_SEED
    )


def read_splits(cfg: CfgNode, *, test_only: bool = False) -> Splits:
    return load_splits(sources(cfg), cfg.TASK, read_options(cfg), test_only=test_only)


def learn_facts(cfg: CfgNode, train: Any) -> Facts:
    """What the training split decides about the model: see `Adapter.facts`."""
    if cfg.TASK != "regression":
        return {
            "class_names": train.class_names,
            "class_ids": getattr(train, "class_ids", None),
            "class_counts": np.bincount(train.labels, minlength=len(train.class_names)).tolist(),
        }
    from gal_det.data.columns import fit_features, fit_targets, with_bins

    if not cfg.DATASETS.TARGET:
        raise UserError(
            f"Name the column to predict with DATASETS.TARGET. {train.source} has"
            f" {some(train.columns, 30)}."
        )
    targets = [train.find(name, "DATASETS.TARGET") for name in cfg.DATASETS.TARGET]
    ignored = [train.find(name, "DATASETS.IGNORE") for name in cfg.DATASETS.IGNORE]
    names = [name for name in train.columns if name not in targets + ignored]
    log.info("Target: %s", some(targets, 30))
    fitted = {"targets": fit_targets(train, targets)}
    features = fit_features(train, names, cfg.DATASETS.CATEGORICAL, cfg.DATASETS.DATES)
    features = with_bins(train, features, cfg.MODEL.REGRESSOR.BINS)
    return {"preprocessing": fitted | {"features": features}}


def _architecture(cfg: CfgNode) -> Architecture:
    detr = cfg.MODEL.DETR
    if detr.DISTINCT_IOU and detr.CLASS_LOSS != "focal":
        raise UserError("MODEL.DETR.DISTINCT_IOU needs CLASS_LOSS focal. Set it to 0.")
    try:
        return Architecture(
            width=detr.HIDDEN_DIM,
            heads=detr.NHEADS,
            hidden=detr.DIM_FEEDFORWARD,
            encoder_layers=detr.ENC_LAYERS,
            decoder_layers=detr.DEC_LAYERS,
            queries=detr.NUM_OBJECT_QUERIES,
            dropout=detr.DROPOUT,
            proposals=detr.PROPOSALS,
            class_loss=detr.CLASS_LOSS,
            distinct=detr.DISTINCT_IOU,
            anchor=detr.ANCHOR_CELLS,
        )
    except ValueError as error:
        raise UserError(f"MODEL.DETR.HIDDEN_DIM and NHEADS: {error}.") from error


def _backbone(cfg: CfgNode) -> dict[str, Any]:
    backbone = cfg.MODEL.BACKBONE
    return {
        "name": backbone.NAME,
        "levels": backbone.LEVELS,
        "skip": backbone.SKIP_LEVELS,
        "freeze_at": backbone.FREEZE_AT if backbone.FREEZE_ANY or backbone.NAME in RESNETS else 0,
        "freeze_norm": backbone.FREEZE_NORM,
        "freeze_depthwise": backbone.FREEZE_DEPTHWISE,
        "dilation": backbone.DILATION,
        "stride_in_1x1": backbone.STRIDE_IN_1X1,
        "widths": backbone.WIDTHS,
        "depth": backbone.DEPTH,
    }


def _augmentation(cfg: CfgNode) -> Augmentation:
    image, tile = cfg.INPUT, cfg.INPUT.TILE
    try:
        tiling = (
            Tiling(tile.SIZE, tile.OVERLAP, tile.SCALE, tile.SHORTER_SIDE) if tile.SIZE else None
        )
    except ValueError as error:
        raise UserError(f"INPUT.TILE.OVERLAP: {error}.") from error
    return Augmentation(
        shorter=image.MIN_SIZE_TRAIN,
        longest=image.MAX_SIZE_TRAIN,
        flip=image.RANDOM_FLIP,
        crop_sides=image.CROP.SIZE if image.CROP.ENABLED else None,
        crop_resize=image.CROP.RESIZE,
        zoom=image.ZOOM,
        colour=image.COLOR_JITTER,
        splice=image.SPLICE,
        fill=cfg.MODEL.PIXEL_MEAN,
        frame=tuple(image.FRAME) or None,
        tiling=tiling,
        transpose=image.TRANSPOSE,
        saturation=image.SATURATION,
    )


def _pretrained_detection(cfg: CfgNode) -> Callable[..., Adapter]:
    backbone = cfg.MODEL.BACKBONE
    if backbone.FREEZE_ANY and backbone.FREEZE_AT not in (0, ALL_STAGES):
        raise UserError("With MODEL.PRETRAINED, MODEL.BACKBONE.FREEZE_AT is 0 (none) or 5 (all).")
    if cfg.GAL.AUX_LAYERS:
        raise UserError("With MODEL.PRETRAINED, GAL is on the last layer: GAL.AUX_LAYERS False.")
    return partial(
        PretrainedDetection,
        spec=Spec.of_text(cfg.MODEL.PRETRAINED_SPEC),
        trains_backbone=not backbone.FREEZE_AT if backbone.FREEZE_ANY else None,
    )


def build_detection(cfg: CfgNode, facts: Facts) -> Any:
    detr, augmentation = cfg.MODEL.DETR, _augmentation(cfg)
    resizing = facts.get("preprocessing", {}).get("resizing")
    return (_pretrained_detection(cfg) if cfg.MODEL.PRETRAINED else Detection)(
        class_names=list(facts["class_names"]),
        class_ids=list(facts["class_ids"]),
        architecture=_architecture(cfg),
        backbone=_backbone(cfg),
        matcher=HungarianMatcher(
            detr.CLASS_WEIGHT, detr.L1_WEIGHT, detr.GIOU_WEIGHT, detr.CLASS_LOSS
        ),
        criterion={
            "no_object_weight": detr.NO_OBJECT_WEIGHT,
            "auxiliary": detr.DEEP_SUPERVISION,
            "box_loss_on_all_layers": cfg.GAL.AUX_LAYERS,
            "dense_matches": detr.DENSE_MATCHES,
        },
        augmentation=augmentation,
        test_size=(cfg.INPUT.MIN_SIZE_TEST, cfg.INPUT.MAX_SIZE_TEST),
        mean=cfg.MODEL.PIXEL_MEAN,
        std=cfg.MODEL.PIXEL_STD,
        limit=cfg.TEST.DETECTIONS_PER_IMAGE,
        grouped=cfg.DATALOADER.ASPECT_RATIO_GROUPING,
        cache_mb=cfg.DATALOADER.CACHE_MB,
        frame=augmentation.frame,
        tiling=augmentation.tiling,
        threshold=facts.get("threshold"),
        resizing=resizing and Resizing(**resizing),
        levels=tuple(cfg.INPUT.LEVELS) or None,
    )


def _classification(cfg: CfgNode, facts: Facts) -> Adapter:
    from gal_det.adapters.classification.adapter import Classification
    from gal_det.adapters.classification.feed import Transform

    network, body, image = cfg.MODEL.CLASSIFIER, cfg.MODEL.BACKBONE, cfg.INPUT
    if image.RAND_AUGMENT and not image.RAND_AUGMENT.startswith("rand"):
        raise UserError("INPUT.RAND_AUGMENT must be in timm's notation, such as rand-m9-mstd0.5.")
    return Classification(
        class_names=list(facts["class_names"]),
        network={
            "name": network.NAME,
            "widths": network.WIDTHS,
            "dropout": network.DROPOUT,
            "drop_path": network.DROP_PATH,
        },
        transform=Transform(
            size=image.SIZE,
            test_crop=image.TEST_CROP,
            flip=image.RANDOM_FLIP,
            shift=image.SHIFT,
            resized_crop=image.RANDOM_RESIZED_CROP,
            rand_augment=image.RAND_AUGMENT,
            erasing=image.RANDOM_ERASING,
        ),
        mean=cfg.MODEL.PIXEL_MEAN,
        std=cfg.MODEL.PIXEL_STD,
        smoothing=network.LABEL_SMOOTHING,
        levels=tuple(image.LEVELS) or None,
        zero_head=network.ZERO_HEAD,
        class_counts=facts.get("class_counts") if network.CLASS_WEIGHTS == "balanced" else None,
        freezing=Freezing(
            body.FREEZE_AT if body.FREEZE_ANY else 0, body.FREEZE_NORM, body.FREEZE_DEPTHWISE
        ),
        cache_mb=cfg.DATALOADER.CACHE_MB,
    )


def _regression(cfg: CfgNode, facts: Facts) -> Adapter:
    from gal_det.adapters.regression.adapter import Regression

    columns, network = facts["preprocessing"], cfg.MODEL.REGRESSOR
    return Regression(
        columns["features"],
        columns["targets"],
        network.HIDDEN,
        read_options(cfg),
        embedding=network.EMBEDDING,
        dropout=network.DROPOUT,
    )


_BUILDERS = {
    "detection": build_detection,
    "classification": _classification,
    "regression": _regression,
}


def build_adapter(cfg: CfgNode, facts: Facts) -> Adapter:
    adapter: Adapter = _BUILDERS[cfg.TASK](cfg, facts)
    adapter.test_batch = cfg.TEST.IMS_PER_BATCH or adapter.test_batch
    return adapter


class Prepared(NamedTuple):
    adapter: Adapter
    train: Feed
    val: Feed | None
    test: Feed


def prepare(cfg: CfgNode, splits: Splits) -> Prepared:
    adapter = build_adapter(cfg, learn_facts(cfg, splits.train))
    train = adapter.feed(splits.train, training=True)
    val = None if splits.val is None else adapter.feed(splits.val)
    return Prepared(adapter, train, val, adapter.feed(splits.test))
