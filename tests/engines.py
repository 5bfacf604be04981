"""The engines that a test can run on."""

import importlib.util

import pytest

PRESENT = importlib.util.find_spec("detectron2") is not None


needs_detectron2 = pytest.mark.skipif(not PRESENT, reason="Detectron2 is not on PYTHONPATH")


ENGINE = ["--engine", "detectron2"]
ENGINES = ["native", pytest.param("detectron2", marks=needs_detectron2)]
