"""`gal-det evaluate`."""

from argparse import Namespace

from gal_det.data.formats.coco import read_coco
from gal_det.data.images.results import read_detections
from gal_det.data.problems import Problems, ReadOptions
from gal_det.errors import UserError
from gal_det.evaluation.coco import as_text, average_precision, mask_precision
from gal_det.files import new_evaluation_folder, write_json
from gal_det.ownership import holds_run


def run(args: Namespace) -> None:
    if args.max_detections < 1:
        raise UserError("--max-detections must be at least 1.")
    problems = Problems()
    truth = read_coco(args.truth, ReadOptions(), problems, with_images=False)
    if not problems.errors:
        found, masks = read_detections(args.detections, truth, problems)
        if (most := truth.objects_per_image().max()) > args.max_detections:
            problems.warn(f"Up to {most} objects in an image; raise --max-detections", args.truth)
    problems.settle()
    scores = average_precision(truth, found, args.max_detections)
    if masks:
        scores |= mask_precision(truth, found, masks, args.max_detections)
    folder = args.output
    if holds_run(folder):
        folder = new_evaluation_folder(folder)
        print(f"{args.output} keeps its own results. These go to {folder}")
    write_json(folder / "results.json", scores)
    print(as_text(scores))
