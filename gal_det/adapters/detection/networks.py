"""Calling a detector's PyTorch modules: in training, as the pipeline's networks, and for export."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from detr import Detections, Outputs, postprocess
from gal_det.adapters.detection.detector import Detector
from gal_det.adapters.detection.ensemble import Kept, best_of_each_part, with_kept
from gal_det.adapters.features import Features, Pixels
from gal_det.adapters.pixels import Normalise
from gal_det.adapters.precision import in_bfloat16
from gal_det.adapters.protocol import Export, device_of
from gal_det.adapters.shapes import padded_rows
from gal_det.adapters.transfers import to_device, to_host
from gal_det.pipeline.batching import GPU_CROP_COUNTS, ON_GPU
from gal_det.pipeline.networks import Network, in_parts
from gal_det.pipeline.preprocessing import Preprocessing

T = TypeVar("T")
Model = Callable[..., Outputs]

# cuDNN's attention makes a new plan for each image shape, which takes longer than it saves.
SHAPE_FREE_ATTENTION = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]
# A CPU is slower on larger batches, whose maps leave its cache and take new memory each time.
_PIXELS_TO_A_THREAD = 200_000


@dataclass
class DetectorRunner:
    detector: Detector
    how: Preprocessing
    kept: Kept | None
    limit: int  # detections per image
    test_amp: bool

    def __post_init__(self) -> None:
        self.normalise = Normalise(self.how.mean, self.how.std)

    def run(self, model: Callable[..., T], pixels: Pixels, padding: Tensor | None = None) -> T:
        if isinstance(pixels, Features):  # of the images, only the shape is read
            images = pixels.tensors[0].new_zeros(()).expand(pixels.shape)
            model = partial(model, features=list(pixels.tensors))
        else:
            images = self.normalise(pixels)
            images = images if padding is None else images.masked_fill_(padding[:, None], 0)
        with sdpa_kernel(SHAPE_FREE_ATTENTION) if images.is_cuda else nullcontext():
            return model(images, padding)

    def test_outputs(self, model: Model, pixels: Pixels, padding: Tensor | None = None) -> Outputs:
        given = pixels.tensors[0] if isinstance(pixels, Features) else pixels
        if self.how.only_size and isinstance(pixels, Tensor) and padding is None:
            pixels = padded_rows(pixels, (1, ON_GPU.images(self.how.only_size)))
        with in_bfloat16(self.test_amp, given.device):
            logits, boxes, *_ = self.run(with_kept(model), pixels, padding)
        return Outputs(logits[:, : len(given)].float(), boxes[:, : len(given)].float())

    def best_boxes(self, outputs: Outputs, sizes: Tensor) -> Detections:
        """Return the best detections as tensors, for images of these (B, 2) sizes."""
        class_loss, queries = self.detector.class_loss, self.detector.queries
        if self.kept and self.kept.parts:
            return best_of_each_part(outputs, sizes, class_loss, self.limit, queries, self.kept)
        return postprocess(outputs, sizes, class_loss, self.limit)

    def best_shares(self, outputs: Outputs) -> list[np.ndarray]:
        """Return the best scores, labels and boxes, the last in shares of their images."""
        best = self.best_boxes(outputs, outputs.boxes.new_ones(outputs.boxes.shape[1], 2))
        return [x.numpy() for x in to_host(best)]

    def network(self, model: Model, device: torch.device) -> Network:
        """Return the function that gives for (B, 3, H, W) pixels what the exported model would."""

        def run(pixels: np.ndarray) -> list[np.ndarray]:
            outputs = self.test_outputs(model, to_device(pixels, device))
            scores, labels, shares = self.best_shares(outputs)
            height, width = pixels.shape[2:]
            return [scores, labels, shares * np.array([width, height, width, height])]

        if device.type == "cpu":
            return in_parts(run, _PIXELS_TO_A_THREAD * torch.get_num_threads())
        return run

    def crop_network(self, deployed: nn.Module) -> Network:
        """Return the box refiner or a head as a function of arrays."""
        device = device_of(deployed)

        def run(*inputs: np.ndarray) -> list[np.ndarray]:
            batch = [padded_rows(to_device(x, device), GPU_CROP_COUNTS) for x in inputs]
            with in_bfloat16(self.test_amp, device):
                outputs = deployed(*batch)
            return [x.numpy() for x in to_host(x[: len(inputs[0])] for x in outputs)]

        return run

    def export(self, model: nn.Module) -> Export:
        side = min(max(self.how.sides[0], 128), 320)
        shapes = [(2, 3, side, side + 64), (1, 3, side + 45, side - 9), (3, 3, 70, 96)]
        axes = {0: "batch", 2: "height", 3: "width"}
        if only := self.how.only_size:
            shapes, axes = [(batch, 3, only[1], only[0]) for batch in (2, 1, 3)], {0: "batch"}
        examples = [torch.rand(shape) * 255 for shape in shapes]
        outputs = ["scores", "labels", "boxes"]
        deployed = _DeployedDetector(self, model)
        return Export(deployed, examples, axes, "images", outputs, self.detector.tracing)


class _DeployedDetector(nn.Module):
    """RGB pixels of 0..255 in; scores, labels and corners in those pixels out."""

    def __init__(self, runner: DetectorRunner, model: nn.Module) -> None:
        super().__init__()
        self.runner, self.model = runner, model

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        ones = torch.ones_like(images[:, 0])
        sizes = torch.stack([ones[:, 0].sum(1), ones[:, :, 0].sum(1)], dim=1)
        return tuple(self.runner.best_boxes(self.runner.run(with_kept(self.model), images), sizes))
