"""Finding a model's folder, here or on the Hugging Face hub."""

import re
from pathlib import Path

from gal_det.checkpoint.downloads import PROCESSORS, in_cache, shards_in, snapshot
from gal_det.data.reading.text import Document, read_json
from gal_det.errors import UserError

COCO_DETR, DINOV2 = "facebook/detr-resnet-50", "facebook/dinov2-small"
SAM = "facebook/sam2.1-hiera-tiny"
OPEN_VOCABULARY = ("owlvit", "owlv2", "grounding-dino")  # as `model_type` has them
TIMM = "timm"  # in the place of a `model_type`, which its configs lack
_FILES = ["config.json", "*processor_config.json", "model*.safetensors", "*.safetensors.index.json"]
_WEIGHT_FILES = (".pth", ".pt", ".pkl", ".bin", ".ckpt", ".safetensors", ".onnx")


def is_hub_id(source: str) -> bool:
    """Tell whether this names a model on the hub. A name inside a folder that is here is a mistyped
    path, unless the hub surely has it."""
    named = re.fullmatch(r"(\w[\w.-]*/\w[\w.-]*?)(@[\w./-]+)?", source)
    if not named or source.endswith(_WEIGHT_FILES) or Path(source).exists():
        return False
    is_known = named[2] or source in (COCO_DETR, DINOV2, SAM)
    return bool(is_known or not Path(source).parent.is_dir() or in_cache(source))


def revision_of(source: str) -> str:
    """Return `id@commit`, or nothing for what is not on the hub."""
    return f"{source.partition('@')[0]}@{snapshot(source).name}" if is_hub_id(source) else ""


def is_model_folder(source: str) -> bool:
    """Tell whether it names a folder from `save_pretrained` or a hub id, rather than a
    checkpoint."""
    path = Path(source).expanduser()
    if path.is_dir():
        return any(found for pattern in _FILES for found in path.glob(pattern))
    return is_hub_id(source)


def find_folder(source: str) -> tuple[Path, Document]:
    """Return the folder, which has weights, and what its config.json holds."""
    folder = snapshot(source) if is_hub_id(source) else Path(source).expanduser()
    if not folder.is_dir():
        raise UserError(
            f"{source} is neither a folder from save_pretrained nor a hub id such as"
            " PekingU/rtdetr_v2_r18vd. A checkpoint file is given as MODEL.WEIGHTS, and a hub id"
            " that begins like a folder here as ID@main."
        )
    if not (folder / "config.json").is_file():
        raise UserError(f"{source} has no config.json. Save the model with save_pretrained.")
    if lacking := [name for name in shards_in(folder) if not (folder / name).is_file()]:
        raise UserError(
            f"{source} has no {lacking[0]}. Weights in other forms are not read, since they"
            " can run code: save the model again with save_pretrained."
        )
    config = read_json(folder / "config.json")
    if isinstance(config, dict) and "architecture" in config:
        config.setdefault("model_type", TIMM)
    if not isinstance(config, dict) or not isinstance(config.get("model_type"), str):
        raise UserError(f"The config.json of {source} names no model_type.")
    return folder, config


def is_plain_detr(source: str) -> bool:
    return find_folder(source)[1]["model_type"] == "detr"


def is_open_vocabulary(source: str) -> bool:
    return is_model_folder(source) and find_folder(source)[1]["model_type"] in OPEN_VOCABULARY


def class_names(config: Document, source: str) -> list[str]:
    """Return a config's class names. The library's default is two, and it then writes none."""
    labels = config.get("id2label") or {str(i): f"LABEL_{i}" for i in range(2)}
    try:
        return [str(labels[str(index)]) for index in range(len(labels))]
    except (KeyError, TypeError) as error:
        raise UserError(
            f"The id2label in the config.json of {source} must number the classes from 0, without"
            " gaps."
        ) from error


def read_processor(folder: Path, source: str) -> Document:
    for name in PROCESSORS:
        if (folder / name).is_file() and isinstance(found := read_json(folder / name), dict):
            return found.get("image_processor", found)
    raise UserError(
        f"{source} has no preprocessor_config.json, which gives its input's size and scale. Save"
        " the image processor there too, with save_pretrained."
    )
