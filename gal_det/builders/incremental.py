"""`--add-classes`: the config and the weights of a run that keeps its start's classes."""

import logging
from dataclasses import replace

from fvcore.common.config import CfgNode

from gal_det.adapters.detection.ensemble import Kept
from gal_det.adapters.detection.roi_heads import trained_heads, without_roi_heads
from gal_det.adapters.detection.task import look_mirrors
from gal_det.adapters.detection.tuning import thresholds_in
from gal_det.checkpoint.fitting import KEPT, without_kept
from gal_det.checkpoint.needs import model_keys
from gal_det.checkpoint.sources import StartingWeights, spec_of
from gal_det.config.layers import (
    DEFAULTS,
    SIZE_KEYS,
    Layer,
    flatten,
    get_cfg,
    layered,
    refuse_stock_detector,
    users_keys,
)
from gal_det.config.values import Values
from gal_det.data.discovery.layout import Data
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.errors import UserError, some
from gal_det.pipeline.ensemble import KeptPart
from gal_det.structures.objects import UNUSED_CLASS

log = logging.getLogger(__name__)

# Besides the model's own keys, these decide what it predicts.
_PREDICTING = (*SIZE_KEYS, "INPUT.FRAME", "INPUT.LEVELS", "INPUT.TILE.", "TEST.IN_FRAME")
_PREDICTING += ("TEST.SECOND_LOOK.", "TEST.MASKS", "TEST.AMP")
# The kept classes have their own values of these, so the new ones may have others.
_QUERIES = "MODEL.DETR.NUM_OBJECT_QUERIES"
_OF_A_PART = (
    _QUERIES,
    "TEST.DETECTIONS_PER_IMAGE",
    "TEST.SECOND_LOOK.MAX_BOXES",
    "TEST.BOXES_FROM_MASKS",
)
_AS_PUBLISHED = {**without_roi_heads(), "INPUT.TILE.SIZE": 0}
_PUBLISHED_SIZES = {key: DEFAULTS[key] for key in ("INPUT.MIN_SIZE_TEST", "INPUT.MAX_SIZE_TEST")}


def _earlier(weights: StartingWeights) -> Kept:
    """Return what the weights have kept in their turn."""
    return Kept.of(weights.facts) or Kept([], [], [], {})


def _own_values(weights: StartingWeights) -> Values:
    """Return the weights' values of the keys in which the parts of a model may differ."""
    own = flatten(weights.config) if weights.config else DEFAULTS
    if weights.kind == "detr":
        own = {**own, _QUERIES: len(weights.tensors["query_embed.weight"])}
    return {key: own[key] for key in _OF_A_PART}


def _newest_part(weights: StartingWeights) -> KeptPart:
    own = layered(weights.config or get_cfg(), Layer.REQUIRED, _own_values(weights))
    facts = weights.facts
    return KeptPart(
        classes=len(facts["class_names"]),
        queries=spec.queries if (spec := spec_of(own)) else own.MODEL.DETR.NUM_OBJECT_QUERIES,
        limit=own.TEST.DETECTIONS_PER_IMAGE,
        max_boxes=own.TEST.SECOND_LOOK.MAX_BOXES,
        mirrors=look_mirrors(own),
        look_weight=facts.get("second_look_weight", 1.0),
        boxes_from_masks=own.TEST.BOXES_FROM_MASKS and facts.get("boxes_from_masks", True),
    )


def kept_by(cfg: CfgNode, weights: StartingWeights | None) -> Kept | None:
    """Return what a new run keeps of its starting weights."""
    if not (cfg.MODEL.ADD_CLASSES and weights and "class_ids" in weights.facts):
        return None
    facts = weights.facts
    earlier = _earlier(weights)
    tuned = thresholds_in(facts)
    counts = [*earlier.counts, len(facts["class_names"])]
    parts = *earlier.parts, _newest_part(weights)
    return Kept(counts, list(facts["class_names"]), list(facts["class_ids"]), tuned, parts)


def _unchanged_keys(weights: StartingWeights) -> Values:
    """Return the keys that the weights need in order to predict as they did."""
    if weights.kind in ("detr", "pretrained") or not weights.config:
        return _AS_PUBLISHED
    predicting = {k: v for k, v in flatten(weights.config).items() if k.startswith(_PREDICTING)}
    keys = model_keys(weights.config) | predicting
    free = "MODEL.PIXELS_GIVEN", *_OF_A_PART
    return {key: value for key, value in keys.items() if key not in free}


def _tell_of_dropped(weights: StartingWeights | None, train: Data) -> None:
    if not (
        weights and weights.kind == "checkpoint" and isinstance(train, BoxSet | LabelledImages)
    ):
        return
    known = {name.casefold() for name in (*train.class_names, UNUSED_CLASS)}
    theirs = weights.facts.get("class_names", ())
    if dropped := [name for name in theirs if name.casefold() not in known]:
        remedy = " To keep them, add --add-classes." if isinstance(train, BoxSet) else ""
        log.warning(
            "%s knows %s, and the data does not, so the new model drops them.%s",
            *(weights.source, some(dropped), remedy),
        )


def _check_classes(weights: StartingWeights, train: BoxSet) -> None:
    theirs = weights.facts["class_names"]
    shown = {train.class_names[label] for label in set(train.labels.tolist())}
    if not (new := sorted(shown - set(theirs))):
        raise UserError(
            f"--add-classes finds no object of a class that {weights.source} lacks. To train its"
            " classes further, leave it out."
        )
    log.info("Adding %s to the classes of %s, which stay as they are", some(new), weights.source)
    if old := sorted(shown & set(theirs)):
        log.warning(
            "The labels of %s are scored, but not trained on. To improve those classes too, train"
            " on the old and the new data together, without --add-classes.",
            some(old),
        )


def with_kept_classes(cfg: CfgNode, weights: StartingWeights | None, train: Data) -> CfgNode:
    """Hold the keys on which a new run's kept classes depend."""
    if not cfg.MODEL.ADD_CLASSES:
        _tell_of_dropped(weights, train)
        return cfg
    if not isinstance(train, BoxSet):
        raise UserError(
            "--add-classes is for detection. A classifier must see all its classes together:"
            ' train on DATASETS.TRAIN "(old, new)".'
        )
    if not (weights and "class_names" in weights.facts and "class_ids" in weights.facts):
        raise UserError("--add-classes needs a trained detector. Give one as MODEL.WEIGHTS.")
    refuse_stock_detector(weights.config or cfg)
    if keys := [x.key for x in trained_heads(weights.config or cfg) if not x.takes_added_classes]:
        raise UserError(
            f"--add-classes does not go with {keys[0]}. Train on the old and the new data together."
        )
    _check_classes(weights, train)
    unchanged = _unchanged_keys(weights)
    now = flatten(cfg)
    for key in sorted(users_keys(cfg) & unchanged.keys()):
        if now[key] != unchanged[key]:
            raise UserError(
                f"--add-classes keeps the model as it is, with {key} {unchanged[key]}. Leave out"
                " that key, or the config file that sets it."
            )
    if weights.kind == "detr":  # it trains in a small frame, and predicts at its published size
        cfg = layered(cfg, Layer.WEIGHTS, _PUBLISHED_SIZES | {"TEST.IN_FRAME": False})
    cfg = layered(cfg, Layer.WEIGHTS, _own_values(weights))
    return layered(cfg, Layer.USER, unchanged)


def with_kept_tensors(cfg: CfgNode, weights: StartingWeights) -> StartingWeights:
    """Return the weights with their newest detector once more, as the last earlier one."""
    newest = without_kept(weights.tensors)
    if not cfg.MODEL.ADD_CLASSES:
        return replace(weights, tensors=newest)
    prefix = f"{KEPT}.members.{len(_earlier(weights).counts)}."
    return replace(
        weights, tensors={**weights.tensors, **{prefix + k: x for k, x in newest.items()}}
    )
