"""transformers' open-vocabulary detectors, which find what a text describes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torchvision.ops import box_convert

from gal_det.checkpoint.pretrained import library
from gal_det.errors import UserError


class Candidates(NamedTuple):
    """All boxes that a model proposes, with a row for each after any batch axis."""

    boxes: Tensor  # (..., 4) corners in pixels
    logits: Tensor  # (..., classes)
    features: Tensor  # (..., width) of unit length; a class's logit is linear in them


class OpenVocabularyDetector:
    template = "{}"  # makes a prompt of a class's name
    threshold = 0.3  # that its authors use for showing boxes
    is_stretched = False  # an image is stretched to a square, and does not keep its shape

    def __init__(self, source: str, prompts: Sequence[str], device: torch.device) -> None:
        self.network, self.processor = library.read_network(
            source, "AutoModelForZeroShotObjectDetection"
        )
        self.network.to(device)
        self.device = device
        self._encode(library.read_tokenizer(source), prompts)

    @property
    def sides(self) -> tuple[int, int]:
        """Return the input's shorter side, and its longest."""
        size = self.processor.size
        return size.shortest_edge or size.height, size.longest_edge or size.height

    def _encode(self, tokenizer: Any, prompts: Sequence[str]) -> None:
        raise NotImplementedError

    def _forward(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the candidates' arrays, with boxes as centres and sides in shares of the input."""
        raise NotImplementedError

    def _frame(self, width: int, height: int) -> tuple[int, int]:
        """Return what the network's input spans, in the pixels of an image of this size."""
        return width, height

    @torch.no_grad()
    def candidates(self, pixels: Tensor) -> Candidates:
        """Propose boxes in (B, 3, H, W) pixels. They come back on the CPU."""
        inputs = self.processor(images=list(pixels), return_tensors="pt")["pixel_values"]
        boxes, logits, features = (each.cpu() for each in self._forward(inputs.to(self.device)))
        frame = torch.tensor(self._frame(pixels.shape[3], pixels.shape[2])).repeat(2)
        corners = box_convert(boxes, "cxcywh", "xyxy") * frame
        return Candidates(corners, logits, nn.functional.normalize(features, dim=-1))


class OwlVit(OpenVocabularyDetector):
    template = "a photo of a {}"
    threshold = 0.1
    is_stretched = True

    @torch.no_grad()
    def _encode(self, tokenizer: Any, prompts: Sequence[str]) -> None:
        most = self.network.config.text_config.max_position_embeddings
        for prompt in prompts:
            if len(tokenizer(prompt)["input_ids"]) > most:
                raise UserError(f"The prompt '{prompt}' has more than {most} tokens. Shorten it.")
        tokens = tokenizer([*prompts], padding="max_length", max_length=most, return_tensors="pt")
        text = self.network.base_model_prefix
        encoded = getattr(self.network, text).get_text_features(**tokens.to(self.device))
        self._queries = encoded.pooler_output

    def _forward(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        grid = self.network.image_embedder(inputs)[0]
        cells = grid.flatten(1, 2)
        queries = self._queries.expand(len(cells), -1, -1)
        logits, features = self.network.class_predictor(cells, queries)
        return self.network.box_predictor(cells, grid), logits, features


class OwlV2(OwlVit):
    is_stretched = False

    def _frame(self, width: int, height: int) -> tuple[int, int]:
        return max(width, height), max(width, height)  # its processor pads to a square


class GroundingDino(OpenVocabularyDetector):
    """It reads all prompts as one text, and scores each box against each token."""

    def _encode(self, tokenizer: Any, prompts: Sequence[str]) -> None:
        phrases = [prompt.lower().replace(".", " ").strip() for prompt in prompts]
        tokens = tokenizer(" ".join(f"{phrase}." for phrase in phrases), return_tensors="pt")
        most = self.network.config.max_text_len
        if tokens["input_ids"].shape[1] > most:
            raise UserError(f"The prompts have more than {most} tokens together. Give fewer.")
        self._tokens = tokens.to(self.device)
        self._spans = []
        start = 1  # after the token that begins a text
        for phrase in phrases:
            self._spans.append(slice(start, start + len(tokenizer.tokenize(phrase))))
            start = self._spans[-1].stop + 1

    def _forward(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        text = {name: value.expand(len(inputs), -1) for name, value in self._tokens.items()}
        outputs = self.network(pixel_values=inputs, **text)
        logits = torch.stack([outputs.logits[..., own].amax(dim=-1) for own in self._spans], dim=-1)
        return outputs.pred_boxes, logits, outputs.last_hidden_state


DETECTORS = {"owlvit": OwlVit, "owlv2": OwlV2, "grounding-dino": GroundingDino}
