"""Classification: from its config keys to its adapter and its plan."""

from dataclasses import replace
from functools import partial

import numpy as np
from fvcore.common.config import CfgNode

from detr.freezing import Freezing
from gal_det.adapters.classification.adapter import Classification
from gal_det.adapters.classification.dataset import Transform
from gal_det.adapters.own_model import builder_for
from gal_det.adapters.task import Planner, TaskRecord, unmirrored_labels
from gal_det.checkpoint.needs import model_keys
from gal_det.config.layers import DEFAULTS
from gal_det.data.facts import Facts
from gal_det.data.fingerprint import measure_labels
from gal_det.data.images.labelled import LabelledImages
from gal_det.errors import UserError
from gal_det.pipeline.preprocessing import levels_of
from gal_det.recipes.choices import IMAGE_SHAPE_KEYS
from gal_det.recipes.own import plan_own_classifier
from gal_det.recipes.starts import plan_on_start, pretrained_starts

_AUGMENTING = ("SHIFT", "RANDOM_RESIZED_CROP", "RAND_AUGMENT", "RANDOM_ERASING")


def _learn_facts(_: CfgNode, train: LabelledImages) -> Facts:
    counts = np.bincount(train.labels, minlength=len(train.class_names))
    return Facts(class_names=train.class_names, class_counts=counts.tolist())


def _build(cfg: CfgNode, facts: Facts) -> Classification:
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
            unmirrored=unmirrored_labels(cfg, facts),
        ),
        mean=cfg.MODEL.PIXEL_MEAN,
        std=cfg.MODEL.PIXEL_STD,
        smoothing=network.LABEL_SMOOTHING,
        levels=levels_of(image.LEVELS),
        test_amp=cfg.TEST.AMP,
        own=builder_for(cfg),
        zero_head=network.ZERO_HEAD,
        class_counts=facts.get("class_counts") if network.CLASS_WEIGHTS == "balanced" else None,
        freezing=Freezing(
            body.FREEZE_AT if body.FREEZE_ANY else 0, body.FREEZE_NORM, body.FREEZE_DEPTHWISE
        ),
        cache_mb=0 if cfg.DATALOADER.VIEWS else cfg.DATALOADER.CACHE_MB,
    )


def _planner(cfg: CfgNode, train: LabelledImages) -> Planner:
    measured = measure_labels(replace(train, levels=levels_of(cfg.INPUT.LEVELS)))
    if cfg.MODEL.OWN:
        return partial(plan_own_classifier, measured)
    return partial(plan_on_start, "classification", measured)


TASK = TaskRecord[LabelledImages](
    base_config="classification/small_cnn.yaml",
    learn_facts=_learn_facts,
    build=_build,
    planner=_planner,
    shape_keys=IMAGE_SHAPE_KEYS,
    inherited=lambda saved: model_keys(saved) | {"INPUT.SIZE": saved.INPUT.SIZE},  # some take one
    network_key="MODEL.CLASSIFIER.NAME",
    starts=pretrained_starts("classification"),
    unaugmented=lambda _: {f"INPUT.{name}": DEFAULTS[f"INPUT.{name}"] for name in _AUGMENTING},
    is_classifier=True,
)
