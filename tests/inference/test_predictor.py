"""`Predictor.objects`."""

import numpy as np
import pytest
from PIL import Image

from gal_det import Predictor, UserError


def test_objects_are_the_records_as_arrays(trained, scenes):
    predictor = Predictor(trained("detection") / "model_final.pth")
    image = Image.open(scenes / "test/00001.png").resize((300, 120))
    threshold = predictor(image, 0)[4]["score"]
    found, records = predictor.objects(np.array(image), threshold), predictor(image, threshold)
    assert len(found) == 5
    assert found.names == [record["category"] for record in records]
    assert found.scores.tolist() == [record["score"] for record in records]
    corners = [[x, y, x + w, y + h] for x, y, w, h in (record["bbox"] for record in records)]
    assert found.boxes == pytest.approx(np.array(corners))
    assert len(predictor.objects(image)) == len(predictor(image))


def test_objects_are_for_a_detector_and_one_image(trained, scenes):
    with pytest.raises(UserError, match="is not one image"):
        Predictor(trained("detection") / "model_final.pth").objects(scenes / "test")
    with pytest.raises(UserError, match="Only a detector"):
        Predictor(trained("classification") / "model_final.pth").objects(scenes / "test/00001.png")
