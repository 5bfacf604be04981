"""`gal-det evaluate`."""

from argparse import Namespace

from gal_det.data.formats.coco import read_coco
from gal_det.data.images.model_labels import MODEL_LABELLED, caveat, made_by_model
from gal_det.data.images.results import read_detections, with_shapes
from gal_det.data.problems import Problems, ReadOptions
from gal_det.errors import UserError
from gal_det.evaluation.coco import as_text, average_precision, mask_precision
from gal_det.evaluation.keypoints import score_keypoints
from gal_det.evaluation.rotated import score_rotated
from gal_det.files import new_evaluation_folder, write_json
from gal_det.ownership import holds_run
from gal_det.structures.keypoints import KEYPOINTS


def run(args: Namespace) -> None:
    if args.max_detections < 1:
        raise UserError("--max-detections must be at least 1.")
    problems = Problems()
    truth = read_coco(args.truth, ReadOptions(), problems, with_images=False)
    if not problems.errors:
        detections = read_detections(args.detections, truth, problems)
        if (most := truth.objects_per_image().max()) > args.max_detections:
            problems.warn(f"Up to {most} objects in an image; raise --max-detections", args.truth)
    problems.settle()
    found, masks, records = detections
    scores = average_precision(truth, found, args.max_detections)
    if masks:
        scores |= mask_precision(truth, found, masks, args.max_detections)
    texts = [as_text(scores)]
    if any(KEYPOINTS in record or "rotated_box" in record for record in records):
        objects = with_shapes(detections, truth, args.detections)
        each = score_keypoints(truth, objects), score_rotated(truth, objects, args.max_detections)
        for own in filter(None, each):
            scores |= own.results
            texts.append(own.text)
    if warning := caveat(truth, args.truth):
        scores[MODEL_LABELLED] = sum(map(bool, made_by_model(truth, args.truth)))
        texts.insert(0, warning)
    folder = args.output
    if holds_run(folder):
        folder = new_evaluation_folder(folder)
        print(f"{args.output} keeps its own results. These go to {folder}")
    write_json(folder / "results.json", scores)
    print("\n\n".join(texts))
