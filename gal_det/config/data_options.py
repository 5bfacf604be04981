"""The `DATASETS` keys, as the readers take them."""

from fvcore.common.config import CfgNode

from gal_det.data.problems import ReadOptions
from gal_det.data.splits.identity import Learned
from gal_det.data.splits.loading import load_splits
from gal_det.data.splits.renaming import split_rules
from gal_det.data.splits.sources import Sources, Splits
from gal_det.errors import UserError


def read_options(cfg: CfgNode) -> ReadOptions:
    data = cfg.DATASETS
    return ReadOptions(
        image_root=data.IMAGE_ROOT,
        box_format=data.BOX_FORMAT,
        skip_bad_images=data.SKIP_BAD_IMAGES,
        missing=data.MISSING,
        decimal=data.DECIMAL,
        trained_decimal=data.TRAINED_DECIMAL,
        header=data.HEADER,
        format=data.FORMAT,
        encoding=data.ENCODING,
        target=data.TARGET,
        masks=data.MASKS,
        mask_background=data.MASK_BACKGROUND,
        rename=split_rules(data.RENAME),
    )


def sources(cfg: CfgNode, learned: Learned | None = None, fold: int = 0) -> Sources:
    data = cfg.DATASETS
    if data.GROUP and data.SPLIT_BY != "group":
        raise UserError(f"DATASETS.GROUP needs DATASETS.SPLIT_BY group, not {data.SPLIT_BY}.")
    return Sources(
        train=data.TRAIN,
        val=data.VAL,
        test=data.TEST,
        val_fraction=data.VAL_FRACTION,
        test_fraction=data.TEST_FRACTION,
        seed=data.SPLIT_SEED,
        by_content=data.SPLIT_BY != "position",
        by_group=data.SPLIT_BY == "group",
        group=data.GROUP,
        targets=data.TARGET,
        ignored=data.IGNORE,
        learned=learned or Learned(),
        folds=data.FOLDS,
        fold=fold,
        labelled=data.LABELLED,
        is_added=cfg.MODEL.ADD_CLASSES,
        background=data.BACKGROUND,
        categorical=data.CATEGORICAL,
        sets_aside=data.SET_ASIDE,
        version=data.VERSION,
    )


def read_splits(
    cfg: CfgNode, *, test_only: bool = False, learned: Learned | None = None, fold: int = 0
) -> Splits:
    wanted = sources(cfg, learned, fold)
    return load_splits(wanted, cfg.TASK, read_options(cfg), test_only=test_only)
