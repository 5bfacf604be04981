"""Detection: from its config keys to its adapter and its plan."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import cast

from fvcore.common.config import CfgNode
from torch import nn

from detr import Architecture, HungarianMatcher
from detr.backbone import build_backbone
from detr.freezing import ALL_STAGES
from detr.published import coco_classes
from detr.resnet import RESNETS
from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.augment import Augmentation
from gal_det.adapters.detection.detector import Detector, OwnDetector, SetLoss
from gal_det.adapters.detection.ensemble import Kept
from gal_det.adapters.detection.own_detr import UsersDetector
from gal_det.adapters.detection.pretrained.wrapper import PretrainedDetector, resizing_of
from gal_det.adapters.detection.roi_heads import (
    sizes_of_untrained_heads,
    trained_heads,
    without_roi_heads,
)
from gal_det.adapters.detection.roi_heads.proposals import CropShape
from gal_det.adapters.detection.roi_heads.roi_heads import RoiHeads
from gal_det.adapters.detection.tuning import BOXES_FROM_MASKS, LOOK_WEIGHT
from gal_det.adapters.own_model import builder_for
from gal_det.adapters.task import Planner, TaskRecord, unmirrored_labels
from gal_det.checkpoint.needs import model_keys
from gal_det.checkpoint.sources import spec_of
from gal_det.config.layers import DEFAULTS
from gal_det.config.values import Values
from gal_det.data.facts import Facts, InputFacts
from gal_det.data.fingerprint import BoxFingerprint, measure_boxes
from gal_det.data.images.boxes import BoxSet
from gal_det.errors import UserError
from gal_det.pipeline.box_refiner import BoxRefiner
from gal_det.pipeline.ensemble import KeptParts
from gal_det.pipeline.heads.head import ObjectHead
from gal_det.pipeline.preprocessing import Preprocessing, levels_of
from gal_det.pipeline.tiles import Tiling
from gal_det.recipes.choices import IMAGE_SHAPE_KEYS, Choices, Situation
from gal_det.recipes.heads import choose_head_crops
from gal_det.recipes.own import plan_own_detector
from gal_det.recipes.pretrained import plan_pretrained
from gal_det.recipes.starts import plan_on_start, pretrained_starts

_LOOK_CACHE_MB = 400  # on top of the detector's images or its cache


def _architecture(cfg: CfgNode) -> Architecture:
    detr = cfg.MODEL.DETR
    if detr.DISTINCT_IOU and detr.CLASS_LOSS != "focal":
        raise UserError("MODEL.DETR.DISTINCT_IOU needs CLASS_LOSS focal. Set it to 0.")
    if detr.EDGES and not detr.PROPOSALS:
        raise UserError("MODEL.DETR.EDGES needs MODEL.DETR.PROPOSALS. Set it to False.")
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
            edges=detr.EDGES,
            frozen_encoder=detr.FREEZE_ENCODER,
            exact_stride=cfg.MODEL.BACKBONE.EXACT_STRIDE,
        )
    except ValueError as error:
        raise UserError(f"MODEL.DETR.HIDDEN_DIM and NHEADS: {error}.") from error


def _backbone(backbone: CfgNode) -> partial[nn.Module]:
    return partial(
        build_backbone,
        name=backbone.NAME,
        levels=backbone.LEVELS,
        skip=backbone.SKIP_LEVELS,
        freeze_at=backbone.FREEZE_AT if backbone.FREEZE_ANY or backbone.NAME in RESNETS else 0,
        freeze_norm=backbone.FREEZE_NORM,
        freeze_depthwise=backbone.FREEZE_DEPTHWISE,
        dilation=backbone.DILATION,
        stride_in_1x1=backbone.STRIDE_IN_1X1,
        widths=backbone.WIDTHS,
        depth=backbone.DEPTH,
        dropout=backbone.DROPOUT,
    )


def tiling_of(cfg: CfgNode) -> Tiling | None:
    tile = cfg.INPUT.TILE
    try:
        return Tiling(tile.SIZE, tile.OVERLAP, tile.SCALE, tile.SHORTER_SIDE) if tile.SIZE else None
    except ValueError as error:
        raise UserError(f"INPUT.TILE.OVERLAP: {error}.") from error


def _augmentation(cfg: CfgNode, facts: Facts) -> Augmentation:
    image = cfg.INPUT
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
        tiling=tiling_of(cfg),
        transpose=image.TRANSPOSE,
        saturation=image.SATURATION,
        size_divisibility=image.SIZE_DIVISIBILITY,
        unmirrored=unmirrored_labels(cfg, facts),
    )


def _detector(cfg: CfgNode, preprocessing: Preprocessing, classes: int) -> Detector:
    detr = cfg.MODEL.DETR
    backbone = cfg.MODEL.BACKBONE
    spec = spec_of(cfg)
    class_loss = spec.family.class_loss if spec else detr.CLASS_LOSS
    matcher = HungarianMatcher(detr.CLASS_WEIGHT, detr.L1_WEIGHT, detr.GIOU_WEIGHT, class_loss)
    loss = SetLoss(
        matcher,
        detr.NO_OBJECT_WEIGHT,
        detr.DEEP_SUPERVISION,
        cfg.GAL.AUX_LAYERS,
        detr.DENSE_MATCHES,
        detr.CLASS_LOSS_PER_PASS,
        strict_when_empty=bool(cfg.DATASETS.BACKGROUND),
    )
    if build := builder_for(cfg):
        size = preprocessing.only_size or (preprocessing.sides[0], preprocessing.sides[0])
        return UsersDetector.of(build, classes, size, loss)
    if not spec:
        return OwnDetector(_architecture(cfg), _backbone(backbone), loss)
    if backbone.FREEZE_ANY and backbone.FREEZE_AT not in (0, ALL_STAGES):
        raise UserError("With MODEL.PRETRAINED, MODEL.BACKBONE.FREEZE_AT is 0 (none) or 5 (all).")
    if cfg.GAL.AUX_LAYERS:
        raise UserError("With MODEL.PRETRAINED, GAL is on the last layer: GAL.AUX_LAYERS False.")
    if cfg.DATALOADER.CACHE_FEATURES or cfg.DATALOADER.VIEWS:
        raise UserError("DATALOADER.CACHE_FEATURES does not work with MODEL.PRETRAINED, nor VIEWS.")
    trains_backbone = not backbone.FREEZE_AT if backbone.FREEZE_ANY else None
    return PretrainedDetector(spec, preprocessing, loss, trains_backbone)


def _roi_heads(cfg: CfgNode, learned: Mapping[str, object]) -> RoiHeads | None:
    look = cfg.MODEL.SECOND_LOOK
    if not look.ENABLED:
        return None
    network = "tiny" if look.NETWORK == "auto" else look.NETWORK  # a run has settled it by now
    cache_mb = min(cfg.DATALOADER.CACHE_MB, _LOOK_CACHE_MB)
    heads = [head.with_facts(learned) for head in trained_heads(cfg)]
    own = {head.module: shape for head in heads if (shape := head.own_crops(cfg))}
    return RoiHeads(
        network, CropShape(look.SIZE, cfg.SOLVER.SECOND_LOOK.CROPS), cache_mb, heads, own
    )


def _predicted_heads(
    cfg: CfgNode, roi_heads: RoiHeads, learned: Mapping[str, object]
) -> tuple[ObjectHead, ...]:
    heads = (head for head in roi_heads.heads if head.is_predicted(cfg))
    return tuple(head.predictor.of(roi_heads.size_of(head), learned) for head in heads)


def look_mirrors(cfg: CfgNode) -> bool:
    """Tell whether the second look has learned every class from mirrored crops too."""
    return cfg.INPUT.RANDOM_FLIP in ("horizontal", "both") and not cfg.INPUT.UNMIRRORED


def _refiner(cfg: CfgNode, kept: KeptParts) -> BoxRefiner | None:
    test = cfg.TEST.SECOND_LOOK
    if not (cfg.MODEL.SECOND_LOOK.ENABLED and test.PASSES):
        return None
    size = cfg.MODEL.SECOND_LOOK.SIZE
    return BoxRefiner(size, test.PASSES, test.MIN_SCORE, test.MAX_BOXES, look_mirrors(cfg), kept)


def build_detection(cfg: CfgNode, facts: Facts) -> DetectionAdapter:
    augmentation = _augmentation(cfg, facts)
    spec = spec_of(cfg)
    learned = facts.get("preprocessing", {})
    roi_heads = _roi_heads(cfg, learned)
    heads = _predicted_heads(cfg, roi_heads, learned) if roi_heads else ()
    kept = Kept.of(facts)
    parts = kept.parts if kept else ()
    preprocessing = Preprocessing(
        mean=cfg.MODEL.PIXEL_MEAN,
        std=cfg.MODEL.PIXEL_STD,
        sides=(cfg.INPUT.MIN_SIZE_TEST, cfg.INPUT.MAX_SIZE_TEST),
        frame=augmentation.frame if cfg.TEST.IN_FRAME else None,
        tiling=augmentation.tiling,
        levels=levels_of(cfg.INPUT.LEVELS),
        resizing=resizing_of(spec) if spec else None,
        refiner=_refiner(cfg, parts),
        heads=heads,
        boxes_from_masks=cfg.TEST.BOXES_FROM_MASKS,
        kept=parts,
        crop_detail=cfg.MODEL.SECOND_LOOK.DETAIL,
    )
    tuned = {"threshold", "class_thresholds", "chosen_on", "longest_trained_side"}
    tuned |= {LOOK_WEIGHT} if preprocessing.refiner else set()
    tuned |= {BOXES_FROM_MASKS} if heads and preprocessing.boxes_from_masks else set()
    adapter = DetectionAdapter(
        class_names=list(facts["class_names"]),
        class_ids=list(facts["class_ids"]),
        detector=_detector(cfg, preprocessing, len(facts["class_names"])),
        preprocessing=preprocessing,
        augmentation=augmentation,
        limit=cfg.TEST.DETECTIONS_PER_IMAGE,
        grouped=cfg.DATALOADER.ASPECT_RATIO_GROUPING,
        cache_mb=0 if cfg.DATALOADER.VIEWS else cfg.DATALOADER.CACHE_MB,
        groups_test_images=not cfg.TEST.IMS_PER_BATCH,
        test_amp=cfg.TEST.AMP,
        tuned=cast(Facts, {key: value for key, value in facts.items() if key in tuned}),
        kept=kept,
        roi_heads=roi_heads,
    )
    if adapter.kept and "threshold" not in facts:
        adapter.take_settings({})
    return adapter


def _classes(cfg: CfgNode, train: BoxSet) -> Facts:
    """Return the classes, in the order of the model's outputs."""
    classes = dict(zip(train.class_ids, train.class_names, strict=True))
    is_own_detr = not (cfg.MODEL.PRETRAINED or cfg.MODEL.DETECTRON2 or cfg.MODEL.OWN)
    if cfg.MODEL.DETR.COCO_OUTPUTS and is_own_detr and classes == coco_classes(81):
        published = coco_classes(92) or {}
        return Facts(class_names=list(published.values()), class_ids=list(published))
    return Facts(class_names=train.class_names, class_ids=train.class_ids)


def _learn_facts(cfg: CfgNode, train: BoxSet) -> Facts:
    facts = _classes(cfg, train) | Facts(longest_trained_side=int(train.sizes.max(initial=0)))
    learned: dict[str, object] = {}
    for head in () if cfg.MODEL.DETECTRON2 else trained_heads(cfg):
        learned |= head.learn_facts(train.with_classes(facts["class_names"], facts["class_ids"]))
    return facts | Facts(preprocessing=cast(InputFacts, learned))


def _plan(cfg: CfgNode, measured: BoxFingerprint, situation: Situation) -> Choices:
    if cfg.MODEL.OWN:
        plan = plan_own_detector(measured, situation)
    elif spec := spec_of(cfg):
        plan = plan_pretrained(measured, spec, situation)
    else:
        plan = plan_on_start("detection", measured, situation)
    choose_head_crops(plan)
    return plan


def _planner(cfg: CfgNode, train: BoxSet) -> Planner:
    measured = measure_boxes(replace(train, levels=levels_of(cfg.INPUT.LEVELS)))
    return partial(_plan, cfg, measured)


def _inherited(saved: CfgNode) -> Values:
    keys = model_keys(saved)
    free = *without_roi_heads(), *sizes_of_untrained_heads(saved)
    keys = {key: value for key, value in keys.items() if key not in free}
    if not saved.MODEL.SECOND_LOOK.ENABLED:  # the new data decides on the look and the heads
        keys = {key: value for key, value in keys.items() if "SECOND_LOOK" not in key}
    if saved.MODEL.DETR.PROPOSALS:  # then no tensor depends on the number of queries
        del keys["MODEL.DETR.NUM_OBJECT_QUERIES"]
    return keys


def _unaugmented(cfg: CfgNode) -> Mapping[str, object]:
    names = "CROP.ENABLED", "ZOOM", "SPLICE", "TRANSPOSE", "SATURATION", "COLOR_JITTER", "TILE.SIZE"
    keys = {f"INPUT.{name}": DEFAULTS[f"INPUT.{name}"] for name in names}
    return keys | (
        {} if cfg.INPUT.FRAME else {"INPUT.MIN_SIZE_TRAIN": cfg.INPUT.MIN_SIZE_TRAIN[-1:]}
    )


def _doubt_of_scratch(cfg: CfgNode, samples: int) -> str | None:
    if cfg.MODEL.DETR.PROPOSALS or cfg.MODEL.OWN or samples >= 10_000:
        return None
    return (
        "Plain DETR needs some ten thousand images to learn detection from scratch, and there"
        f" are {samples}: AP may stay near 0. Use detection/fast_tiny.yaml (CPU) or"
        " detection/fast_r50.yaml (GPU), or fine-tune a trained DETR with MODEL.WEIGHTS."
    )


TASK = TaskRecord[BoxSet](
    base_config="detection/fast_tiny.yaml",
    learn_facts=_learn_facts,
    build=build_detection,
    planner=_planner,
    shape_keys=IMAGE_SHAPE_KEYS,
    inherited=_inherited,
    network_key="MODEL.BACKBONE.NAME",
    starts=pretrained_starts("detection"),
    unaugmented=_unaugmented,
    doubt_of_scratch=_doubt_of_scratch,
)
