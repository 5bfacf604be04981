"""The formats that are read. Each module's `claim` says which files of a `Scan` are its own, and
how to read their splits. To add a format, write that function and list it here."""

from collections.abc import Callable
from typing import NamedTuple

from gal_det.data.discovery.layout import Claim
from gal_det.data.discovery.scan import Scan
from gal_det.data.formats import (
    arrays,
    class_folders,
    coco,
    create_ml,
    csv_boxes,
    csv_labels,
    cvat,
    darknet,
    deeplabcut,
    dota,
    edge_impulse,
    hugging_face,
    label_studio,
    labelme,
    masks,
    sagemaker,
    table,
    via,
    voc,
    yolo,
)


class Format(NamedTuple):
    key: str  # for DATASETS.FORMAT
    name: str
    task: str
    claim: Callable[[Scan], Claim | None]
    has_files: bool = True  # its samples are the folder's image files


# In order of preference, and detection first.
FORMATS = (
    Format("coco", "COCO", "detection", coco.claim),
    Format("yolo", "YOLO", "detection", yolo.claim_described),
    Format("voc", "Pascal VOC", "detection", voc.claim),
    Format("darknet", "Darknet", "detection", darknet.claim),
    Format("yolo", "YOLO", "detection", yolo.claim),
    Format("labelme", "LabelMe", "detection", labelme.claim),
    Format("cvat", "CVAT XML", "detection", cvat.claim),
    Format("label_studio", "Label Studio JSON", "detection", label_studio.claim),
    Format("via", "VIA JSON", "detection", via.claim),
    Format("createml", "CreateML JSON", "detection", create_ml.claim),
    Format("edge_impulse", "Edge Impulse", "detection", edge_impulse.claim),
    Format("sagemaker", "SageMaker manifest", "detection", sagemaker.claim),
    Format("hugging_face", "Hugging Face", "detection", hugging_face.claim_boxes),
    Format("deeplabcut", "DeepLabCut", "detection", deeplabcut.claim),
    Format("csv_boxes", "CSV boxes", "detection", csv_boxes.claim),
    Format("dota", "DOTA oriented boxes", "detection", dota.claim),
    Format("masks", "masks", "detection", masks.claim),
    Format("cifar", "CIFAR", "classification", arrays.claim_cifar, has_files=False),
    Format("cvat", "CVAT XML", "classification", cvat.claim_tags),
    Format("label_studio", "Label Studio JSON", "classification", label_studio.claim_choices),
    Format("csv_labels", "CSV labels", "classification", csv_labels.claim),
    Format("hugging_face", "Hugging Face", "classification", hugging_face.claim_classes),
    Format("class_folders", "class folders", "classification", class_folders.claim),
    Format("arrays", "arrays", "classification", arrays.claim, has_files=False),
    Format("table", "a table", "regression", table.claim, has_files=False),
)
