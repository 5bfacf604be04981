"""Sets that are labelled for only some classes."""

import shutil

from support import read_json, write_json

SHALLOW = ["MODEL.DETR.ENC_LAYERS", 0, "MODEL.DETR.DEC_LAYERS", 1]
LOOK = ["MODEL.SECOND_LOOK.ENABLED", True, "SOLVER.SECOND_LOOK.CROPS", 2]
LOOK += ["TEST.SECOND_LOOK.MAX_BOXES", 3]


def only(source, split, names, folder, images=slice(None), rename=None):
    """Copies a split of the digit scenes, or with no split a set that this wrote."""
    labels = read_json(source / (f"annotations/{split}.json" if split else "labels.json"))
    labels["images"] = labels["images"][images]
    labels["categories"] = [each for each in labels["categories"] if each["name"] in names]
    classes, kept = ({each["id"] for each in labels[key]} for key in ("categories", "images"))
    notes = (note for note in labels["annotations"] if note["category_id"] in classes)
    labels["annotations"] = [note for note in notes if note["image_id"] in kept]
    if rename:
        labels["categories"][0]["name"] = rename
    write_json(folder / "labels.json", labels)
    for image in labels["images"]:
        shutil.copy(source / (split or "") / image["file_name"], folder)
    return folder
