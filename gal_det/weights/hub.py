"""Finding a model's folder, here or on the Hugging Face hub."""

import re
import threading
from pathlib import Path

from gal_det.data.reading.text import Document, read_json
from gal_det.errors import UserError, first_line

_PATIENCE = 5.0  # seconds for the hub's first answer; its client would retry for minutes
COCO_DETR, DINOV2 = "facebook/detr-resnet-50", "facebook/dinov2-small"
TIMM = "timm"  # in the place of a `model_type`, which its configs lack
_OFFLINE = "it is not in the cache, and HF_HUB_OFFLINE is set"
_FILES = ["config.json", "*processor_config.json", "model*.safetensors", "*.safetensors.index.json"]
_WEIGHT_FILES = (".pth", ".pt", ".pkl", ".bin", ".ckpt", ".safetensors", ".onnx")


class NoWeightsError(UserError):
    """The argument after the message is the cause alone."""

    def __str__(self) -> str:
        return str(self.args[0])


def ask_hub(repository: str) -> None:
    """Raises unless the hub soon answers that it has the repository."""
    from huggingface_hub import get_hf_file_metadata, hf_hub_url

    outcome: list[Exception | None] = []

    def ask() -> None:
        try:
            get_hf_file_metadata(hf_hub_url(repository, "config.json"), timeout=_PATIENCE)
            outcome.append(None)
        except Exception as error:  # the client's errors differ between its versions
            outcome.append(error)

    thread = threading.Thread(target=ask, daemon=True)  # looking a host up obeys no timeout
    thread.start()
    thread.join(_PATIENCE)
    if failure := outcome[0] if outcome else TimeoutError("the Hugging Face hub does not answer"):
        raise failure


def _is_hub_id(source: str) -> bool:
    is_named_so = re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source) is not None
    return is_named_so and not source.endswith(_WEIGHT_FILES) and not Path(source).exists()


def is_model_folder(source: str) -> bool:
    """Whether it names a folder from `save_pretrained` or a hub id, rather than a checkpoint."""
    path = Path(source).expanduser()
    if path.is_dir():
        return any(found for pattern in _FILES for found in path.glob(pattern))
    return _is_hub_id(source) and not path.parent.is_dir()


def _has_weights(folder: Path) -> bool:
    return any((folder / f"model.safetensors{end}").is_file() for end in ("", ".index.json"))


def _unobtainable(repository: str, cause: str) -> NoWeightsError:
    return NoWeightsError(
        f"{repository} is no folder here, and cannot be had from the Hugging Face hub: {cause}."
        " Check the name, or give a folder from save_pretrained.",
        cause,
    )


def check_reachable(repository: str) -> None:
    """Raises if it is known not to be, without asking the hub."""
    from huggingface_hub import constants, try_to_load_from_cache

    is_cached = isinstance(try_to_load_from_cache(repository, "model.safetensors"), str)
    if constants.HF_HUB_OFFLINE and not is_cached:
        raise _unobtainable(repository, _OFFLINE)


def _from_hub(repository: str) -> Path:
    """The cache's copy, if it is whole."""
    from huggingface_hub import constants, snapshot_download, try_to_load_from_cache

    try:
        cached = try_to_load_from_cache(repository, "config.json")
        folder = Path(cached).parent if isinstance(cached, str) else None
        is_whole = (
            folder
            and _has_weights(folder)
            and (repository.startswith("timm/") or any(folder.glob(_FILES[1])))
        )
        if folder and (is_whole or constants.HF_HUB_OFFLINE):
            return folder
        if constants.HF_HUB_OFFLINE:
            raise OSError(_OFFLINE)
        ask_hub(repository)
        return Path(snapshot_download(repository, allow_patterns=_FILES))
    except Exception as error:  # the client's errors differ between its versions
        raise _unobtainable(repository, first_line(error)) from error


def find_folder(source: str) -> tuple[Path, Document]:
    """The folder, which has weights, and what its config.json holds."""
    folder = _from_hub(source) if _is_hub_id(source) else Path(source).expanduser()
    if not folder.is_dir():
        raise UserError(
            f"{source} is neither a folder from save_pretrained nor a hub id such as"
            " PekingU/rtdetr_v2_r18vd. A checkpoint file is given as MODEL.WEIGHTS."
        )
    if not (folder / "config.json").is_file():
        raise UserError(f"{source} has no config.json. Save the model with save_pretrained.")
    if not _has_weights(folder):
        raise UserError(
            f"{source} has no model.safetensors. Weights in other forms are not read, since they"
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


def class_names(config: Document, source: str) -> list[str]:
    """The library's default is two, and it then writes none."""
    labels = config.get("id2label") or {str(i): f"LABEL_{i}" for i in range(2)}
    try:
        return [str(labels[str(index)]) for index in range(len(labels))]
    except (KeyError, TypeError) as error:
        raise UserError(
            f"The id2label in the config.json of {source} must number the classes from 0, without"
            " gaps."
        ) from error


def read_processor(folder: Path, source: str) -> Document:
    for name in ("preprocessor_config.json", "processor_config.json"):
        if (folder / name).is_file() and isinstance(found := read_json(folder / name), dict):
            return found.get("image_processor", found)
    raise UserError(
        f"{source} has no preprocessor_config.json, which gives its input's size and scale. Save"
        " the image processor there too, with save_pretrained."
    )
