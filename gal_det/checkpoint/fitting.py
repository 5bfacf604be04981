"""Putting given weights into a model, keeping all that fits."""

import logging
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from detr.networks import load_tensors
from gal_det.errors import UserError, some

log = logging.getLogger(__name__)

NO_OBJECT = "(no object)"
SECOND_LOOK = "second_look"  # its name in a model, and in a criterion
KEPT = "kept"  # the name of a model's earlier detectors
_BODY = "backbone.body."
# RT-DETR's and D-FINE's published configs spell these classes of COCO as Pascal VOC does.
_SYNONYMS = {"motorbike": "motorcycle", "aeroplane": "airplane", "sofa": "couch", "tvmonitor": "tv"}
_SYNONYMS |= {"pottedplant": "potted plant", "diningtable": "dining table"}
_SYNONYMS |= {name: other for other, name in _SYNONYMS.items()}


def spelled_as(names: Sequence[str], others: Sequence[str]) -> list[str]:
    """Return the `names`, each as it is among the `others` if they know it by a synonym."""
    theirs = set(others) - set(names)
    return [
        _SYNONYMS[name] if name not in others and _SYNONYMS.get(name) in theirs else name
        for name in names
    ]


def without_look(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: x for name, x in weights.items() if not name.startswith(SECOND_LOOK)}


def without_kept(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: x for name, x in weights.items() if not name.startswith(f"{KEPT}.")}


def has_look(weights: Mapping[str, Tensor]) -> bool:
    return any(name.startswith(SECOND_LOOK) for name in weights)


def _as_backbone(weights: Mapping[str, Tensor], own: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return a bare network's weights under the backbone's names. timm's feature extractors flatten
    `stages.0` to `stages_0`, or hold a transformer as their `model`."""
    body = [name for name in own if name.startswith(_BODY)]
    is_wrapped = all(name.startswith(f"{_BODY}model.") for name in body)
    prefix = f"{_BODY}model." if is_wrapped else _BODY
    spelled = {name.replace("_", "."): name for name in body}
    keys = {key: (prefix + key).replace("_", ".") for key in weights}
    return {spelled[dotted]: weights[key] for key, dotted in keys.items() if dotted in spelled}


def _modules(names: Sequence[str]) -> str:
    return some(dict.fromkeys(".".join(name.split(".")[:-1][:3]) or name for name in names), 8)


def _resampled(positions: Tensor, like: Tensor) -> Tensor:
    """Return a vision transformer's position embedding, for another image size."""
    from timm.layers import resample_abs_pos_embed, resample_abs_pos_embed_nhwc

    if positions.ndim == like.ndim == 4:
        return resample_abs_pos_embed_nhwc(positions, list(like.shape[1:3]))
    side = math.isqrt(like.shape[1])
    leading = positions.shape[1] - math.isqrt(positions.shape[1]) ** 2
    is_square = positions.ndim == like.ndim == 3 and like.shape[1] == leading + side**2
    if not is_square:
        return positions
    return resample_abs_pos_embed(positions, [side, side], num_prefix_tokens=leading)


def load_exactly(model: nn.Module, weights: Mapping[str, Tensor], source: str) -> None:
    own = model.state_dict()
    wrong = [
        name
        for name in {**own, **weights}
        if not name.endswith("num_batches_tracked")
        and (name not in own or name not in weights or own[name].shape != weights[name].shape)
    ]
    if wrong:
        raise UserError(
            f"{source} does not fit the configured model, in {_modules(wrong)}. Use the config, or"
            " the model=, that it was trained with."
        )
    load_tensors(model, weights, strict=False)


@torch.no_grad()
def load_what_fits(
    model: nn.Module,
    weights: Mapping[str, Tensor],
    source: str,
    class_rows: Mapping[str, Sequence[str]],
    their_classes: Sequence[str] | None,
) -> None:
    """Load tensors of the same shape, class rows by name and the first queries, and log the
    rest."""
    own = {k: v for k, v in model.state_dict().items() if not k.startswith("criterion.")}
    if not own.keys() & weights.keys() and (backbone := _as_backbone(weights, own)):
        body = model.get_submodule("backbone")
        around = {k: v for k, v in own.items() if k.startswith("backbone.") and _BODY not in k}
        whole = {k.removeprefix("backbone."): v for k, v in (around | backbone).items()}
        load_exactly(body, whole, source)
        log.info("Loaded the backbone from %s", source)
        return

    notes: dict[str, None] = {}
    used = set()
    for name, mine in own.items():
        theirs = weights.get(name)
        if (
            theirs is not None
            and name.endswith(("pos_embed", "pos_embedding"))
            and theirs.shape != mine.shape
        ):
            theirs = _resampled(theirs, mine)
        if theirs is None or theirs.shape[1:] != mine.shape[1:] or theirs.ndim != mine.ndim:
            continue
        if name in class_rows and their_classes is not None:
            rows = {
                c.casefold(): i for i, c in enumerate([*their_classes, NO_OBJECT][: len(theirs)])
            }
            for row, label in enumerate(class_rows[name]):
                if label.casefold() in rows:
                    mine[row] = theirs[rows[label.casefold()]]
            if new := [label for label in class_rows[name] if label.casefold() not in rows]:
                notes[f"reset the classes {some(new, 10)}"] = None
        elif theirs.shape == mine.shape:
            mine.copy_(theirs)
        elif name == "query_embed.weight":
            kept = min(len(mine), len(theirs))
            mine[:kept] = theirs[:kept]
            notes[f"kept {kept} of its {len(theirs)} queries, for {len(mine)} in all"] = None
        else:
            continue
        used.add(name)

    detector = without_kept(without_look(weights))
    sizes = {name: x.numel() for name, x in detector.items() if name not in class_rows}
    share = sum(size for name, size in sizes.items() if name in used) / max(sum(sizes.values()), 1)
    if share < 0.5:
        raise UserError(
            f"MODEL.WEIGHTS: only {share:.0%} of {source} fits the configured model. Use the config"
            ' it was trained with, or MODEL.WEIGHTS "" to start from scratch.'
        )
    if not has_look(weights):  # then the look has a start of its own
        own = without_look(own)
    for verb, names in (("reset", own), ("left unused", weights)):
        if left := [n for n in names if n not in used and not n.endswith("num_batches_tracked")]:
            notes[f"{verb} {_modules(left)}"] = None
    log.info("Loaded %s%s", source, "".join(f"; {note}" for note in notes))
