"""SAM 2, which outlines the object in a box."""

from collections.abc import Iterator

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gal_det.checkpoint.hub import find_folder
from gal_det.checkpoint.pretrained import library
from gal_det.errors import UserError
from gal_det.structures.geometry import Affine, clipped, grown, whole
from gal_det.structures.outlines import Cutout

_QUICK_SIDE = 512  # of the input; it is four times as quick as the published 1,024
_AT_ONCE = 16  # boxes, which bounds the memory
_MARGIN = 0.1  # of a box's sides; what lies further outside it is no part of its object


class Segmenter:
    def __init__(self, source: str, device: torch.device) -> None:
        stored = find_folder(source)[1]
        if stored["model_type"] not in ("sam2", "sam2_video"):
            raise UserError(f"{source} is a {stored['model_type']} model. Outlines need SAM 2.")
        encoder, vision = stored["prompt_encoder_config"], stored["vision_config"]
        self._side = min(_QUICK_SIDE, encoder["image_size"])
        maps = np.array(vision["backbone_feature_sizes"]) * self._side // encoder["image_size"]
        changes = {
            "model_type": "sam2",
            "prompt_encoder_config": encoder | {"image_size": self._side},
            "vision_config": vision | {"backbone_feature_sizes": maps.tolist()},
        }
        self._network, self._processor = library.read_network(source, "Sam2Model", changes)
        self._network.to(device)
        self._device = device

    @torch.no_grad()
    def _logits(self, image: Image.Image, boxes: np.ndarray) -> Iterator[Tensor]:
        """Give each box's coarse map of the whole image, which is positive on its object."""
        size = {"height": self._side, "width": self._side}
        inputs = self._processor(images=image, size=size, return_tensors="pt")["pixel_values"]
        embeddings = self._network.get_image_embeddings(inputs.to(self._device))
        scaled = Affine.resizing(image.size, (self._side, self._side)).of_boxes(boxes)
        for some in torch.tensor(scaled, dtype=torch.float32).split(_AT_ONCE):
            outputs = self._network(
                image_embeddings=embeddings,
                input_boxes=some[None].to(self._device),
                multimask_output=False,
            )
            yield from outputs.pred_masks[0, :, 0].cpu()

    def cutouts(self, image: Image.Image, boxes: np.ndarray) -> Iterator[Cutout]:
        """Give the pixels of the object in each box. There may be none."""
        windows = clipped(grown(boxes, _MARGIN), whole(image.size))
        windows = np.hstack([np.floor(windows[:, :2]), np.ceil(windows[:, 2:])]).astype(int)
        for window, logits in zip(windows, self._logits(image, boxes), strict=True):
            coarse = Image.fromarray(logits.numpy())
            part = Affine.resizing(image.size, coarse.size).of_boxes(window[None])[0]
            left, top, right, bottom = window.tolist()
            size = max(right - left, 1), max(bottom - top, 1)
            box = tuple(clipped(part, whole(coarse.size)))
            values = coarse.resize(size, Image.Resampling.BILINEAR, box)
            yield Cutout(left, top, np.array(values) > 0).trimmed()
