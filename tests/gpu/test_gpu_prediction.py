"""Predicting on CUDA."""

import pytest
from support import FIXTURES, TASKS, is_among

from gal_det import Predictor

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize("run", [*TASKS, "tiled", "transformers"])
def test_it_agrees_with_the_cpu(tasks, scenes, exact, run):
    file = FIXTURES / "v1" / run / "model_final.pth"
    given = tasks[run][3] if run == "regression" else scenes / "test/00001.png"
    on_cuda, on_cpu = (Predictor(file, device=device) for device in ("cuda", "cpu"))
    assert next(on_cuda.model.parameters()).is_cuda
    found, wanted = on_cuda(given, threshold=0), on_cpu(given, threshold=0)
    assert wanted
    assert all(is_among(record, found) for record in wanted[:3])
