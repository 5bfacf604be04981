from pathlib import Path

import pytest

from gal_det.config.written import shipped_folder


@pytest.fixture
def cfg(scenes, request):
    from detectron2.config import get_cfg
    from detectron2.data.datasets import register_coco_instances

    from gal_det.d2 import add_gal_config

    name = request.node.name
    register_coco_instances(name, {}, scenes / "annotations/test.json", scenes / "test")
    cfg = get_cfg()
    add_gal_config(cfg)
    cfg.merge_from_file(str(shipped_folder() / "detection/demo.yaml"))
    cfg.merge_from_list(["DATASETS.TRAIN", (name,), "DATASETS.TEST", (name,), "SOLVER.MAX_ITER", 3])
    cfg.merge_from_list(
        ["SOLVER.IMS_PER_BATCH", 2, "SOLVER.AMP.ENABLED", False, "OUTPUT_DIR", "out"]
    )
    Path("out").mkdir()
    return cfg
