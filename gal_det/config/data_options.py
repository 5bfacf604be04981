"""The `DATASETS` keys, as the readers take them."""

from fvcore.common.config import CfgNode

from gal_det.data.identity import Learned
from gal_det.data.problems import ReadOptions
from gal_det.data.renaming import split_rules
from gal_det.data.splits import Sources, Splits, load_splits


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
        masks=data.MASKS,
        rename=split_rules(data.RENAME),
    )


def sources(cfg: CfgNode, learned: Learned | None = None) -> Sources:
    data = cfg.DATASETS
    return Sources(
        *(data.TRAIN, data.VAL, data.TEST, data.VAL_FRACTION, data.TEST_FRACTION, data.SPLIT_SEED),
        by_content=data.SPLIT_BY == "content",
        ignored=data.IGNORE,
        learned=learned or Learned(),
        folds=data.FOLDS,
        fold=data.FOLD,
    )


def read_splits(cfg: CfgNode, *, test_only: bool = False, learned: Learned | None = None) -> Splits:
    return load_splits(sources(cfg, learned), cfg.TASK, read_options(cfg), test_only=test_only)
