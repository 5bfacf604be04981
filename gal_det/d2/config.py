"""gal-det's keys in a Detectron2 config."""

from detectron2.config import CfgNode

from gal_det.config import get_cfg
from gal_det.engine.hardware import choose_device


def _overlay(cfg: CfgNode, ours: dict[str, object]) -> None:
    for key, value in ours.items():
        if isinstance(value, dict):
            _overlay(cfg.setdefault(key, CfgNode()), value)
        else:
            cfg[key] = value


def add_gal_config(cfg: CfgNode) -> None:
    """Add gal-det's keys, and give the shared ones its defaults, so that a detection YAML means
    the same on both engines. Call it before merging files."""
    _overlay(cfg, get_cfg())
    cfg.MODEL.META_ARCHITECTURE = "GalDetr"
    cfg.MODEL.DEVICE = choose_device("auto").type
    cfg.MODEL.DETR.NUM_CLASSES = 0  # 0: as many as the first of DATASETS.TRAIN or TEST has
    cfg.INPUT.FORMAT = "RGB"
    cfg.DATALOADER.FILTER_EMPTY_ANNOTATIONS = False  # background images teach "no object"
    cfg.SOLVER.CLIP_GRADIENTS.CLIP_TYPE = "norm"  # the nearest that a stock trainer has
    # With MODEL.BACKBONE.NAME build_resnet_backbone, these make it DETR's ResNet.
    cfg.MODEL.RESNETS.STRIDE_IN_1X1 = False
    cfg.MODEL.RESNETS.OUT_FEATURES = ["res5"]
