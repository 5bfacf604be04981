"""Data sets to and from Detectron2's `DatasetCatalog`."""

import random
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from detectron2.data import DatasetCatalog, MetadataCatalog
from detectron2.structures import Boxes, BoxMode, Instances

from gal_det.adapters.detection.dataset import BoxDataset
from gal_det.config import data_options
from gal_det.data.discovery.discover import NAMES
from gal_det.data.formats.coco import outline_in
from gal_det.data.images.box_checks import checked, float_column
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.files import pack_paths
from gal_det.data.images.outlines import box_as_outline
from gal_det.data.problems import Problems
from gal_det.data.splits.identity import Learned
from gal_det.data.splits.partition import hold_out_missing
from gal_det.data.splits.sources import Splits
from gal_det.data.writers.outlines import for_coco
from gal_det.errors import UserError
from gal_det.structures.geometry import from_xywh

DatasetDict = dict[str, Any]  # Detectron2's record of an image


def _from_catalog(name: str, cfg: CfgNode) -> BoxSet:
    records = DatasetCatalog.get(name)
    problems = Problems()
    if not (names := list(MetadataCatalog.get(name).get("thing_classes") or ())):
        raise UserError(f"Name the classes of {name}: MetadataCatalog.get(name).thing_classes.")
    ids = MetadataCatalog.get(name).get("thing_dataset_id_to_contiguous_id") or range(len(names))
    owners = [index for index, record in enumerate(records) for _ in record.get("annotations", ())]
    notes = [note for record in records for note in record.get("annotations", ())]
    boxes = [BoxMode.convert(list(n["bbox"]), n["bbox_mode"], BoxMode.XYWH_ABS) for n in notes]
    raw = BoxSet(
        files=pack_paths(record["file_name"] for record in records),
        image_ids=[record.get("image_id", index) for index, record in enumerate(records)],
        sizes=np.array([(record.get("width", 0), record.get("height", 0)) for record in records]),
        images=np.array(owners, dtype=np.int64),
        boxes=float_column(boxes, 4),
        labels=np.array([note["category_id"] for note in notes], dtype=np.int64),
        crowd=np.array([note.get("iscrowd", 0) for note in notes], dtype=bool),
        areas=np.zeros(len(notes)),
        class_names=names,
        class_ids=list(ids),
    )
    outlines = [outline_in(note.get("segmentation")) for note in notes]
    options = data_options.read_options(cfg)
    data = checked(raw, lambda row: raw.file(owners[row]), "xywh", options, problems, outlines)
    problems.settle()
    return data


def read_splits(cfg: CfgNode, test_only: bool, learned: Learned | None = None) -> Splits:
    """Read the splits. Names that only the catalog knows come from there; all else is read
    natively."""
    groups = cfg.DATASETS.TRAIN, cfg.DATASETS.VAL, cfg.DATASETS.TEST
    entries = [entry for group in groups for entry in group]
    if not any(entry in DatasetCatalog and entry not in NAMES for entry in entries):
        return data_options.read_splits(cfg, test_only=test_only, learned=learned)
    if not all(entry in DatasetCatalog for entry in entries):
        raise UserError("With a registered data set, all of DATASETS must be registered.")
    if cfg.DATASETS.RENAME:
        raise UserError("DATASETS.RENAME is for data given by its path, not for a registered set.")
    sets = [[_from_catalog(name, cfg) for name in group] for group in groups]
    train, val, test = (reduce(BoxSet.join, group) if group else None for group in sets)
    sources = data_options.sources(cfg, learned or Learned())
    return hold_out_missing(Splits(train, val, test), sources, test_only=test_only)


def _segmentation(data: BoxSet, row: int) -> object:
    """Return an object's outline as COCO has it. Detectron2 needs one, so its box may stand in."""
    outline = data.outlines and data.outlines[row]
    outline = outline or box_as_outline(from_xywh(data.boxes[[row]])[0])
    return for_coco(outline, data.size(data.images[row]))


def register(name: str, data: BoxSet, with_masks: bool = False) -> str:
    """Put a data set into the catalog, in place of any of that name."""
    records: list[DatasetDict] = [
        {"file_name": data.file(i), "image_id": i, "width": w, "height": h, "annotations": []}
        for i, (w, h) in enumerate(data.sizes.tolist())
    ]
    columns = (column.tolist() for column in (data.images, data.boxes, data.labels, data.crowd))
    for row, (image, box, label, crowd) in enumerate(zip(*columns, strict=True)):
        note = {
            "bbox": box,
            "bbox_mode": BoxMode.XYWH_ABS,
            "category_id": label,
            "iscrowd": int(crowd),
        }
        note |= {"segmentation": _segmentation(data, row)} if with_masks else {}
        records[image]["annotations"].append(note)
    for catalog in (DatasetCatalog, MetadataCatalog):
        catalog.pop(name, None)
    DatasetCatalog.register(name, lambda: records)
    MetadataCatalog.get(name).thing_classes = data.class_names
    return name


def register_split(cfg: CfgNode, split: str, data: BoxSet) -> str:
    """Return the split's name in the catalog. Images from a registered set keep their masks and all
    else."""
    given = (*cfg.DATASETS.TRAIN, *cfg.DATASETS.VAL, *cfg.DATASETS.TEST)
    known = [name for name in given if name in DatasetCatalog and name not in NAMES]
    if not known:
        return register(f"gal_det_{split}", data, cfg.MODEL.MASK_ON)
    by_file = {record["file_name"]: record for name in known for record in DatasetCatalog.get(name)}
    records = [by_file[data.file(index)] for index in range(len(data))]
    for name in known:
        if DatasetCatalog.get(name) == records:
            return name
    name = f"gal_det_{split}_records"
    metadata = MetadataCatalog.get(known[0]).as_dict()
    for catalog in (DatasetCatalog, MetadataCatalog):
        catalog.pop(name, None)
    DatasetCatalog.register(name, lambda: records)
    MetadataCatalog.get(name).set(
        **{k: v for k, v in metadata.items() if k not in ("name", "json_file")}
    )
    return name


@dataclass
class Mapper:
    """Turns a record of `register` into a model's input, with the native engine's augmentation."""

    dataset: BoxDataset
    is_bgr: bool = False

    def __call__(self, record: DatasetDict) -> DatasetDict:
        return record | self.sample(record["image_id"], random.getrandbits(31))

    def sample(self, index: int, seed: int | None) -> DatasetDict:
        image, objects = self.dataset.scene(index, seed)
        height, width = image.shape[1:]
        pixels = Boxes(torch.from_numpy(objects.boxes))
        labels = torch.from_numpy(objects.labels)
        return {
            "image_id": index,
            **dict(zip(("width", "height"), self.dataset.data.size(index), strict=True)),
            "image": image.flip(0) if self.is_bgr else image,
            "instances": Instances((height, width), gt_boxes=pixels, gt_classes=labels),
        }
