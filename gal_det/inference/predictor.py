"""Using a trained model. Only a backend that needs torch imports it."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict, Unpack, cast

from gal_det.checkpoint.hub import is_open_vocabulary
from gal_det.data.facts import DEFAULT_THRESHOLD, Facts
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.live import Gap
from gal_det.data.records import Record
from gal_det.errors import UserError
from gal_det.inference import boxes, classes
from gal_det.inference.backends import Backend
from gal_det.inference.backends.opening import model_in, open_backend, open_with_words
from gal_det.inference.inputs import Inputs
from gal_det.inference.lines import read_lines
from gal_det.inference.query import Outline, Prediction, Query
from gal_det.inference.source import Source
from gal_det.inference.thresholds import Asked, labels_of, threshold_for
from gal_det.structures.objects import UNUSED_CLASS, Objects

if TYPE_CHECKING:
    from torch import nn

    from gal_det.adapters.own_model import BuildModel
    from gal_det.adapters.protocol import Adapter
    from gal_det.inference.backends.open_vocabulary import Vocabulary
    from gal_det.inference.backends.pytorch import TorchBackend
    from gal_det.inference.outliner import Outliner

_FOR_IMAGES = {"detection": boxes.predict, "classification": classes.predict}


class Options(TypedDict, total=False):
    """What else a prediction may be asked for. All but `draw` need a detector."""

    classes: Sequence[str] | None  # the names of the only ones to keep
    one_box: bool  # of boxes that lie on one object, only the best is kept, whatever its class
    track: bool  # records get a `track_id`; this implies `one_box`
    lines: Sequence[str]  # `[name=]x1,y1,x2,y2` each; records get `crossings`; implies `track`
    draw: bool
    crops: bool  # each object's pixels are saved under its class


class Predictor:
    """A run's folder, a checkpoint or an exported `.onnx` file of any task, or a transformers
    detector's folder or hub id, ready for new data.

        predictor = Predictor("output/demo/model_final.pth")
        for found in predictor("photo.jpg"):
            print(found["category"], found["score"], found["bbox"])

    A `config_file` can change the input size. Others' DETRs of an unusual shape need one. A
    run on a model of your own needs the same `model` function as `gal_det.train` did.

    An open-vocabulary detector, such as OWL-ViT, finds the `classes` that you name. Labelled
    `examples` improve it. With `outlines`, SAM 2 gives each box of any detector a mask.
    """

    def __init__(
        self,
        checkpoint: str | Path | Backend,
        config_file: str | Path | None = None,
        device: str = "auto",
        *,
        model: "BuildModel | None" = None,
        classes: "Vocabulary | None" = None,
        examples: str | Path | None = None,
        outlines: bool | str = False,
    ) -> None:
        self._source = checkpoint
        labelled = None
        if examples is not None:
            from gal_det.inference.examples import read_examples  # it imports every reader

            labelled = read_examples(examples)
        if isinstance(checkpoint, str | os.PathLike):
            if is_open_vocabulary(os.fspath(checkpoint)):
                checkpoint = open_with_words(checkpoint, config_file, device, classes, labelled)
            elif classes or (labelled and not outlines):
                raise UserError(
                    f"{checkpoint} has classes of its own. Only an open-vocabulary detector, such"
                    " as google/owlvit-base-patch32, takes new classes or is tuned on examples."
                )
            else:
                checkpoint = open_backend(checkpoint, config_file, device, model)
        self.backend = checkpoint
        self.task = self.backend.task
        self.reading = self.backend.reading
        self.takes_images = self.task in _FOR_IMAGES
        self._outline: Outline | None = None
        if outlines:
            self._outline = self._outliner(outlines, device, labelled).outlined

    def _outliner(self, source: bool | str, device: str, examples: BoxSet | None) -> "Outliner":
        from gal_det.inference.outliner import Outliner

        if self.task != "detection":
            raise UserError(
                f"Outlines are for a detector's boxes, and this is a {self.task} model."
            )
        outliner = Outliner.of(source, device)
        if not examples:
            return outliner
        images = (examples.image(index, examples.size(index)) for index in range(len(examples)))
        return outliner.checked_on(examples, list(map(self.objects, images)))

    def _in_pytorch(self) -> "TorchBackend":
        source = self._source
        is_run = isinstance(source, str | os.PathLike) and model_in(source) != source
        if is_run and not hasattr(self.backend, "model"):
            self.backend = open_backend(model_in(cast(Path, source)), None, "cpu")
        return cast("TorchBackend", self.backend)

    @property
    def model(self) -> "nn.Module":
        """Return a checkpoint's PyTorch model. From then on it predicts, and no quick model."""
        return self._in_pytorch().model

    @property
    def adapter(self) -> "Adapter":
        return self._in_pytorch().adapter

    @property
    def facts(self) -> Facts:
        return self.backend.facts

    @property
    def class_names(self) -> list[str]:
        return self.facts["class_names"]

    @property
    def threshold(self) -> float:
        """Return the least score of a detection: the one chosen after training, else 0.3."""
        return self.facts.get("threshold", DEFAULT_THRESHOLD)

    @property
    def thresholds(self) -> dict[str, float]:
        """Return each class's least score. It is `threshold` for one without its own."""
        own = self.facts.get("class_thresholds", {})
        real = (name for name in self.class_names if name != UNUSED_CLASS)
        return {name: own.get(name, self.threshold) for name in real}

    def query(
        self,
        inputs: Sequence[object],
        threshold: Asked,
        *,
        classes: Sequence[str] | None = None,
        one_box: bool = False,
        track: bool = False,
        lines: Sequence[str] = (),
        draw: bool = True,
        crops: bool = False,
    ) -> Query:
        track = track or bool(lines)
        if self.task != "detection" and (classes is not None or one_box or track or crops):
            raise UserError(
                "Choosing classes, tracking, crops and one box for an object need a detector, and"
                f" this is a {self.task} model."
            )
        if track and threshold is None:
            threshold = self.facts.get("tracking_threshold")
        wanted = [classes] if isinstance(classes, str) else classes
        return Query(
            inputs,
            threshold_for(self.facts, threshold),
            labels=None if wanted is None else labels_of(wanted, self.class_names),
            one_box=one_box,
            track=track,
            draws=draw,
            crops=crops,
            outline=self._outline,
            lines=read_lines([lines] if isinstance(lines, str) else lines),
        )

    def predictions(
        self,
        inputs: object,
        threshold: Asked = None,
        output: str | Path | None = None,
        *,
        stride: int = 1,
        on_failure: Callable[[UserError], None] | None = None,
        on_objects: Callable[[Source, Objects], None] | None = None,
        on_gap: Callable[[Gap], None] | None = None,
        **options: Unpack[Options],
    ) -> Generator[Prediction, None, None]:
        """Give the answers of any task. With `on_failure`, a file that fails is passed over."""
        if stride != 1 and not self.takes_images:
            raise UserError(f"A {self.task} model takes no images or videos.")
        if not isinstance(stride, int) or stride < 1:
            raise UserError(f"The stride must be a whole number of at least 1, not {stride!r}.")
        if options.get("crops") and output is None:
            raise UserError("Crops are saved in the output folder. Give one.")
        items = inputs if isinstance(inputs, list | tuple) else [inputs]
        query = self.query(items, threshold, **options)._replace(
            folder=None if output is None else Path(output),
            stride=stride,
            on_failure=on_failure,
            on_objects=on_objects,
            on_gap=on_gap,
        )
        if not items:
            return
        if self.takes_images:
            yield from _FOR_IMAGES[self.task](self.backend, query)
        else:
            from gal_det.inference import rows  # it needs pandas

            yield from rows.predict(self.backend, query)

    def __call__(
        self,
        inputs: object,
        threshold: Asked = None,
        output: str | Path | None = None,
        *,
        stride: int = 1,
        **options: Unpack[Options],
    ) -> list[Record]:
        """Return the records of `predictions.json`: one per detection, classified image or row.

        `inputs` is a path (an image, a video, a folder or a table), an image file's bytes, a Pillow
        image, an (H, W, 3) uint8 RGB array, a DataFrame, or a list of those. `threshold` replaces
        the checkpoint's own: a number for all classes, or a dict for some. Drawn images and videos,
        or a CSV file, go to `output`. `stride` takes every nth frame.
        """
        predictions = self.predictions(inputs, threshold, output, stride=stride, **options)
        return [record for prediction in predictions for record in prediction.records]

    def stream(
        self,
        inputs: object,
        threshold: Asked = None,
        output: str | Path | None = None,
        *,
        stride: int = 1,
        **options: Unpack[Options],
    ) -> Iterator[Prediction]:
        """Give the same an image or frame at a time, with its `file_name`, `frame` and `time`.
        `inputs` may also be any iterable of frames, a camera's number or a stream's address."""
        if not self.takes_images:
            raise UserError(f"A {self.task} model takes no images or videos.")
        yield from self.predictions(inputs, threshold, output, stride=stride, **options)

    def objects(
        self,
        image: object,
        threshold: Asked = None,
        *,
        classes: Sequence[str] | None = None,
        one_box: bool = False,
    ) -> Objects:
        """Return a detector's objects in one image: a path, a Pillow image or an RGB array."""
        if self.task != "detection":
            raise UserError(f"Only a detector finds objects, and this is a {self.task} model.")
        query = self.query([image], threshold, classes=classes, one_box=one_box)
        sources = Inputs.of(query, self.facts)
        if sources.count != 1 or sources.are_many:
            raise UserError(f"{image} is not one image. For a folder or a video, use stream().")
        ((_, found),) = boxes.objects_in(sources, self.backend, query)
        return found.above(query.threshold)
