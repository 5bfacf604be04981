"""Everything that lets the files of earlier releases open: configs, checkpoints, folds, ONNX files
and output folders. It works on plain data, so that every package can call it."""

import json
import zlib
from base64 import b64decode
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from gal_det.errors import UserError

Keys = Mapping[str, Any]  # a config, by dotted key

# A run stores the keys of every task, and a file that someone wrote has those of one.
_OF_EVERY_TASK = {"MODEL.DETR.NHEADS", "MODEL.CLASSIFIER.NAME", "MODEL.REGRESSOR.HIDDEN"}
# What a stored config that lacks one of these keys means by that. For any other, it is the default.
_BEFORE = {
    "MODEL.PIXELS_GIVEN": True,
    "MODEL.MIX_CLASSES": False,
    "DATASETS.SPLIT_BY": "position",
    "DATASETS.CLASS_TARGET": False,
    "DATASETS.EXACT_CLASSES": False,
    "DATASETS.LABELLED": "all",
    "MODEL.BACKBONE.EXACT_STRIDE": False,
    "INPUT.SIZE_DIVISIBILITY": 0,
    "DATASETS.VERSION": 1,
    "DATASETS.SET_ASIDE": False,
    "DATASETS.MASK_BACKGROUND": "black",
}
# A new run may set these unasked. One that was stored without them goes on as it was.
_SET_FOR_NEW_RUNS = {
    *_BEFORE.keys() - {"MODEL.PIXELS_GIVEN", "DATASETS.SPLIT_BY"},
    *("MODEL.BACKBONE.FREEZE_ANY", "DATASETS.DATES", "SOLVER.TF32"),
    *("MODEL.DETR.CLASS_LOSS_PER_PASS", "MODEL.DETR.COCO_OUTPUTS"),
}
# Earlier defaults, or earlier shipped configs, had other values for these.
_CHANGED_DEFAULTS = {"DATASETS.SPLIT_BY", "DATALOADER.ASPECT_RATIO_GROUPING"}
# These held a run's state, which is now in its plan and its checkpoints.
RETIRED_KEYS = ("PLAN.DONE", "PLAN.REASONS", "PLAN.DOUBTS", "DATASETS.FOLD", "MODEL.KEPT")

_RENAMED_CLASSES = {"Opinions": "RefinerOutput"}
_NETWORKS_IN_METADATA = {"second_look_model": "second_look", "mask_model": "mask"}
_MARKED_ENDS = 1 << 16  # bytes
_EDITABLE = (".json", ".csv", ".html", ".txt", ".yaml")


def is_stored(keys: Keys) -> bool:
    """Tell whether a run stored this config."""
    return keys.keys() >= _OF_EVERY_TASK


def todays_keys(keys: Keys) -> dict[str, Any]:
    """Return a stored config, without what it leaves to today's defaults."""
    current = {key: value for key, value in keys.items() if key not in RETIRED_KEYS}
    if keys.get("PLAN.DONE", keys.get("PLAN.REASONS")):  # its plan has met these requests
        current |= {"PLAN.START": "auto", "PLAN.MAX_MS": 0.0}
    return _BEFORE | current


def keys_to_keep(stored: Keys, given: Collection[str]) -> set[str]:
    """Return the keys whose values a stored run keeps, though a new run would get others."""
    return (_SET_FOR_NEW_RUNS - stored.keys()) | _CHANGED_DEFAULTS.difference(given)


def plan_in(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the plan that a stored config holds, as `Plan.stored` has it."""
    keys = config.get("PLAN", {})
    reasons = [list(str(line).partition(": ")[::2]) for line in keys.get("REASONS", ())]
    missing = (text for topic, text in reasons if topic == "missing")
    doubts = [f"{text}. With those weights the model may be better." for text in missing]
    return {"version": 1, "reasons": reasons, "doubts": list(keys.get("DOUBTS", doubts))}


def checkpoint(content: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint with the run's state beside its config."""
    config = content.get("config", {})
    if kept := config.get("MODEL", {}).get("KEPT"):
        # Without `parts`, all earlier detectors are one part, which has the model's own settings.
        content["kept"] = {"parts": []} | json.loads(kept)
    return {"plan": plan_in(config)} | content


def record_classes(classes: Mapping[str, Any]) -> dict[str, Callable[..., object]]:
    """Return today's classes of a fold's predictions, also under the names that they once had."""

    class Found:
        def __new__(cls, scores: Any, labels: Any, corners: Any, loss: float) -> Any:
            return classes["Detected"](classes["Objects"](corners, labels, scores), loss)

    renamed = {old: classes[new] for old, new in _RENAMED_CLASSES.items()}
    return {**classes, **renamed, "Found": Found}


def fold_prediction(prediction: Any) -> Any:
    """Return a fold's stored prediction. Where only its final objects have the masks, its stages
    get them too, so that other settings can be tried on it."""
    stages = getattr(prediction, "stages", None)
    if not stages or prediction.objects.outlines is None or stages.first.outlines is not None:
        return prediction
    final = prediction.objects
    used = stages.corrected(1.0).confidence
    if abs(used.max(initial=0) - final.confidence.max(initial=0)) > 1e-5:  # the look was not used
        used = stages.first.confidence
    final = final[(-used).argsort(stable=True).argsort()]
    stages = stages._replace(first=stages.first.with_outlines(final.outlines))
    return prediction._replace(stages=stages, head_boxes=final.boxes)


def networks_in_metadata(metadata: Mapping[str, str], name: object) -> dict[str, bytes]:
    """Return the networks that an ONNX file holds beside its graph, in base 64."""
    if "standalone" in metadata:
        raise UserError(
            f"{name} is for onnxruntime alone. Export its checkpoint again to use it here."
        )
    listed = _NETWORKS_IN_METADATA.items()
    return {network: b64decode(metadata[key]) for key, network in listed if key in metadata}


def has_mark_of_ends(path: Path, marks: Collection[str]) -> bool:
    """Tell whether a file is as it was recorded by its ends alone. That proves nothing of a long
    text."""
    with path.open("rb") as file:
        head = file.read(_MARKED_ENDS)
        size = file.seek(0, 2)
        file.seek(max(size - _MARKED_ENDS, 0))
        mark = f"{size}:{zlib.crc32(head + file.read()):x}"
    return mark in marks and (size <= 2 * _MARKED_ENDS or path.suffix not in _EDITABLE)


def unrecorded_files(
    last: Mapping[str, Any],
    folder: Path,
    findings: Collection[Path],
    read: Callable[[Path], object],
) -> list[Path]:
    """Return the files that a run's `last` checkpoint vouches for, in a folder from before runs
    recorded their files. `findings` are those with the names of a run's results."""

    def reads_as(name: str, content: object) -> bool:
        with suppress(UserError, OSError):
            return bool(content) and read(folder / name) == content
        return False

    def is_own(path: Path) -> bool:  # a run's report shows its config
        return path.suffix != ".html" or b"CHECKPOINTS_KEPT" in path.read_bytes()

    files = [folder / "last_checkpoint"]
    if reads_as("config.yaml", last["config"]):
        files.append(folder / "config.yaml")
    if reads_as("results.json", last["training"].get("progress", {}).get("results")):
        files += filter(is_own, filter(Path.is_file, findings))
    return files


def unrecorded_study_files(folder: Path, record: str) -> list[Path]:
    """Return a study's own files, if its runs are from before they kept a `record` of theirs."""
    runs = [path.parent for path in folder.glob("runs/baseline/seed_*/config.yaml")]
    is_unrecorded = runs and not any((run / record).exists() for run in runs)
    return [folder / "compare.json", folder / "report.html"] if is_unrecorded else []


def shared_its_pixel_scale(config: Mapping[str, Any]) -> bool:
    """Tell whether a study's run is from before each run took its own weights' pixel scale."""
    return "PIXELS_GIVEN" not in config["MODEL"]
