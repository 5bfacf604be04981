"""Trains YOLO11n from scratch for a given time: `yolo_peer.py FOLDER SECONDS`.

It runs in the peer's own environment and imports nothing of ours. The model is built from its YAML,
and with `YOLO_OFFLINE`, no plots and a local font, nothing is downloaded.
"""

import json
import os
import shutil
import sys
import time
from pathlib import Path

SIZE = 320  # at its default of 640, a CPU gets too few steps
CLOSING = 10  # seconds, for saving and predicting


def main(folder: Path, seconds: float) -> None:
    sys.path.remove(str(Path(__file__).parent))  # its neighbours would hide libraries' modules
    Path(os.environ["YOLO_CONFIG_DIR"]).mkdir(parents=True, exist_ok=True)
    import matplotlib
    import torch
    from ultralytics import YOLO, settings
    from ultralytics.utils import USER_CONFIG_DIR

    settings.update(sync=False)
    font = Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf")
    for name in ("Arial.ttf", "Arial.Unicode.ttf"):
        shutil.copy(font, USER_CONFIG_DIR / name)
    model = YOLO("yolo11n.yaml")
    model.add_callback("on_train_start", lambda _: torch.set_num_threads(1))
    model.train(
        data=str(folder / "data.yaml"),
        time=(seconds - time.process_time() - CLOSING) / 3600,
        project=str(folder),
        imgsz=SIZE,
        batch=8,
        nbs=8,  # a step for every batch; by default it would gather 64 images first
        device="cpu",
        workers=0,
        cache="ram",
        pretrained=False,
        amp=False,
        plots=False,
        val=False,
        exist_ok=True,
    )
    last, images = YOLO(model.trainer.last), []
    for file in sorted((folder / "images/test").iterdir()):
        (found,) = last.predict(file, imgsz=SIZE, conf=0.001, max_det=100, verbose=False)
        images.append(found.boxes.data.tolist())
    result = {"epochs": model.trainer.epoch + 1, "images": images}
    (folder / "found.json").write_text(json.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
