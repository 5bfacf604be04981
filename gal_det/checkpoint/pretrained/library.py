"""The one module that imports transformers."""

import json
import logging
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from gal_det.checkpoint.downloads import VOCABULARIES
from gal_det.checkpoint.hub import OPEN_VOCABULARY, TIMM, class_names, find_folder, read_processor
from gal_det.checkpoint.pretrained.families import FAMILIES
from gal_det.checkpoint.pretrained.spec import Spec
from gal_det.data.reading.text import Document
from gal_det.errors import UserError, first_line, some

# A config could name code or files to load through these.
_NOT_FOLLOWED = ("auto_map", "_implementation", "transformers_weights", "quantization_config")
_NOT_KEPT = ("id2label", "label2id", "num_labels", "_name_or_path", "dtype")
PREFIX = "network."  # in our model, before the library's names of its tensors


class Published(NamedTuple):
    spec: Spec
    class_names: list[str]
    weights: dict[str, Tensor]


@contextmanager
def _transformers() -> Iterator[Any]:
    """Import the library, and keep it quiet."""
    try:
        import transformers
    except ImportError as error:
        raise UserError(
            "This model needs transformers. In a gal-det checkout, run: pip install"
            " '.[transformers]'"
        ) from error
    voice = transformers.utils.logging
    level = voice.get_verbosity()
    has_bars = voice.is_progress_bar_enabled()
    with warnings.catch_warnings(action="ignore"):
        voice.set_verbosity(logging.CRITICAL)
        voice.disable_progress_bar()
        try:
            yield transformers
        finally:
            voice.set_verbosity(level)
            if has_bars:
                voice.enable_progress_bar()


def _without(tree: Any, parts: Sequence[str]) -> Any:
    if not isinstance(tree, dict):
        return tree
    return {k: _without(v, parts) for k, v in tree.items() if not any(p in k for p in parts)}


def _config(library: Any, stored: Document, names: Sequence[str]) -> Any:
    kind = stored["model_type"]
    if kind not in library.CONFIG_MAPPING:
        raise UserError(
            f"transformers {library.__version__} has no {kind}. In a gal-det checkout, run: pip"
            " install --upgrade '.[transformers]'"
        )
    plain = _without(dict(stored), (*_NOT_FOLLOWED, *_NOT_KEPT))
    labels = {"id2label": dict(enumerate(names)), "label2id": {n: i for i, n in enumerate(names)}}
    return library.CONFIG_MAPPING[kind].from_dict(plain | labels)


def _processor(library: Any, stored: Document) -> Any:
    """Read the image processor's settings. Older files name a feature extractor, or a "fast"
    processor."""
    kind = str(stored.get("image_processor_type") or stored.get("feature_extractor_type"))
    family = re.sub("(FeatureExtractor|ImageProcessor).*", "", kind)
    if not hasattr(library, f"{family}ImageProcessor"):
        raise ValueError(f"the image_processor_type in its preprocessor_config.json is {kind}")
    plain = _without(dict(stored), (*_NOT_FOLLOWED, "_type"))
    return getattr(library, f"{family}ImageProcessor").from_dict(plain)


def _ties(network: nn.Module) -> list[list[str]]:
    names = defaultdict(list)
    for name, parameter in network.named_parameters(remove_duplicate=False):
        names[parameter].append(name)
    return [group for group in names.values() if len(group) > 1]


@contextmanager
def _loading(source: str) -> Iterator[Any]:
    with _transformers() as library, torch.random.fork_rng(devices=[]):
        try:
            yield library
        except UserError:
            raise
        except Exception as error:  # a damaged file can fail anywhere in the library
            raise UserError(f"transformers cannot load {source}: {first_line(error)}.") from error


def _load(kind: Any, folder: Path, config: Any, source: str) -> nn.Module:
    network, report = kind.from_pretrained(
        folder,
        config=config,
        dtype=torch.float32,
        use_safetensors=True,
        local_files_only=True,
        trust_remote_code=False,
        ignore_mismatched_sizes=True,  # so that they are listed
        output_loading_info=True,
    )
    wrong = [*report["missing_keys"], *(entry[0] for entry in report["mismatched_keys"])]
    if wrong := sorted(name for name in wrong if not name.endswith("num_batches_tracked")):
        raise UserError(
            f"The weights in {source} do not fit its config.json: they lack, or have other shapes"
            f" for, {some(wrong)}. Give a whole object detector."
        )
    return network


def read(source: str) -> Published:
    """Read a detector from a folder or a hub id."""
    folder, stored = find_folder(source)
    if stored["model_type"] not in FAMILIES:
        advice = ""
        if stored["model_type"] in ("dinov2", TIMM):
            advice = " It is a backbone: to train a model on it, give it as MODEL.WEIGHTS."
        elif stored["model_type"] in OPEN_VOCABULARY:
            advice = " It only predicts: label images with gal-det predict, and train on those."
        raise UserError(
            f"{source} is a {stored['model_type']} model. The families that can be used are"
            f" {', '.join(FAMILIES)}.{advice}"
        )
    names = class_names(stored, source)
    processing = read_processor(folder, source)
    with _loading(source) as library:
        config = _config(library, stored, names)
        network = _load(library.AutoModelForObjectDetection, folder, config, source)
        processor = _processor(library, processing)
    plain = _without(json.loads(config.to_json_string(use_diff=False)), _NOT_KEPT)
    spec = Spec(source, plain, json.loads(processor.to_json_string()), _ties(network))
    spec.check_scale()
    return Published(spec, names, network.state_dict())


def read_network(source: str, kind: str, changes: Document | None = None) -> tuple[Any, Any]:
    """Return a model of the library's class `kind`, which only predicts, and its image processor.
    The `changes` are to its config."""
    folder, stored = find_folder(source)
    processing = read_processor(folder, source)
    with _loading(source) as library:
        config = _config(library, {**stored, **(changes or {})}, class_names(stored, source))
        network = _load(getattr(library, kind), folder, config, source)
        return network.eval(), _processor(library, processing)


def read_tokenizer(source: str) -> Any:
    folder = find_folder(source)[0]
    if not any((folder / name).is_file() for name in VOCABULARIES):
        raise UserError(f"{source} has no tokenizer. Save it there too, with save_pretrained.")
    with _loading(source) as library:
        return library.AutoTokenizer.from_pretrained(
            folder, local_files_only=True, trust_remote_code=False
        )


def build(spec: Spec, names: Sequence[str]) -> Any:
    """Build the model with random weights."""
    with _transformers() as library:
        network = library.AutoModelForObjectDetection.from_config(
            _config(library, spec.config, names), trust_remote_code=False
        )
    first = {name: group[0] for group in spec.ties for name in group}
    made: dict[str, nn.Parameter] = {}
    for name, old in list(network.named_parameters(remove_duplicate=False)):
        owner = first.get(name, name)
        if owner not in made:
            made[owner] = nn.Parameter(old.detach().clone(), old.requires_grad)
        module, _, leaf = name.rpartition(".")
        setattr(network.get_submodule(module), leaf, made[owner])
    return network


def write(spec: Spec, names: Sequence[str], weights: Mapping[str, Tensor], folder: Path) -> None:
    network = build(spec, names)
    network.load_state_dict(weights)
    with _transformers() as library:
        network.save_pretrained(folder)
        _processor(library, spec.processor).save_pretrained(folder)
