"""Writers of every box format, after each tool's documentation, sharing no code with the readers.

A set is {split: {image name: [(class, x, y, width, height)]}}, on images of `SIZE`. A writer gives
{path: text} for its label files; images are in `<split>/`.
"""

import csv
import io
import json
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

from PIL import Image

W, H = SIZE = (64, 48)


def classes_of(data):
    return sorted(
        {box[0] for images in data.values() for boxes in images.values() for box in boxes}
    )


def _json(value):
    return json.dumps(value, ensure_ascii=False, indent=1)


def _csv(rows):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _per_image(suffix, text_of):
    def write(data):
        return {
            f"{split}/{Path(name).stem}{suffix}": text_of(name, boxes, classes_of(data))
            for split, images in data.items()
            for name, boxes in images.items()
        }

    return write


def _per_split(file, text_of):
    return lambda data: {f"{s}/{file}": text_of(own, classes_of(data)) for s, own in data.items()}


def _coco(images, classes):
    return _json(
        {
            "images": [
                {"id": i, "file_name": n, "width": W, "height": H} for i, n in enumerate(images)
            ],
            "categories": [{"id": i, "name": name} for i, name in enumerate(classes)],
            "annotations": [
                {"image_id": i, "category_id": classes.index(name), "bbox": box}
                for i, boxes in enumerate(images.values())
                for name, *box in boxes
            ],
        }
    )


def _voc(_, boxes, __):
    objects = "".join(
        f"<object><name>{escape(name)}</name>\n<bndbox><xmin>{x}</xmin><ymin>{y}</ymin>"
        f"<xmax>{x + w}</xmax><ymax>{y + h}</ymax></bndbox></object>\n"
        for name, x, y, w, h in boxes
    )
    return f"<annotation>\n{objects}</annotation>"


def _yolo_lines(tail=lambda *_: ()):
    def text(_, boxes, classes):
        rows = (
            (classes.index(name), (x + w / 2) / W, (y + h / 2) / H, w / W, h / H, *tail(x, y))
            for name, x, y, w, h in boxes
        )
        return "".join(" ".join(map(str, row)) + "\n" for row in rows)

    return text


def _corners(x, y, w, h):
    return [(x + w, y + h), (x, y + h), (x, y), (x + w, y)]


def _oriented(_, boxes, classes):
    rows = ((classes.index(n), *(f"{x / W} {y / H}" for x, y in _corners(*b))) for n, *b in boxes)
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def _described(lines, extra=""):
    def write(data):
        names = "".join(f"  {i}: {_json(name)}\n" for i, name in enumerate(classes_of(data)))
        splits = "".join(f"{split}: {split}\n" for split in data)
        return _per_image(".txt", lines)(data) | {"data.yaml": f"{splits}{extra}names:\n{names}"}

    return write


def _darknet(data):
    lists = {
        f"{split}.txt": "".join(
            f"C:\\Users\\me\\darknet\\data\\{split}\\{name}\n" for name in images
        )
        for split, images in data.items()
    }
    settings = "classes = 2\ntrain = data/train.txt\nvalid = /home/me/val.txt\nnames = obj.names\n"
    names = "\n".join(classes_of(data))
    return (
        _per_image(".txt", _yolo_lines())(data) | lists | {"obj.data": settings, "obj.names": names}
    )


def _labelme(name, boxes, _):
    shapes = [
        {
            "label": label,
            "points": _corners(*box)[:: 2 - i % 2],
            "shape_type": ("rectangle", "polygon")[i % 2],
        }
        for i, (label, *box) in enumerate(boxes)
    ]
    about = {"imagePath": f"..\\old\\{name}", "imageData": None, "imageHeight": H, "imageWidth": W}
    return _json({"version": "5.5.0", "flags": {}, "shapes": shapes, **about})


def _cvat(data):
    images = (
        f'<image id="0" name={quoteattr(f"{split}/{name}")} subset="{split.title()}"'
        f' width="{W}" height="{H}">\n'
        + "".join(
            f'<box label={quoteattr(label)} xtl="{x}" ytl="{y}" xbr="{x + w}" ybr="{y + h}"/>\n'
            for label, x, y, w, h in boxes
        )
        + "</image>\n"
        for split, own in data.items()
        for name, boxes in own.items()
    )
    return {
        "annotations.xml": f"<annotations><version>1.1</version>\n{''.join(images)}</annotations>"
    }


def _table(header, row):
    def text(images, _):
        rows = [header] * bool(header)
        for name, boxes in images.items():
            rows += [(name, *row(*box)) for box in boxes] or [
                (name, *[""] * len(row("", 0, 0, 0, 0)))
            ]
        return _csv(rows)

    return _per_split("_annotations.csv", text)


def _create_ml(images, _):
    def entry(label, x, y, w, h):
        return {
            "label": label,
            "coordinates": {"x": x + w / 2, "y": y + h / 2, "width": w, "height": h},
        }

    return _json(
        [{"image": n, "annotations": [entry(*b) for b in own]} for n, own in images.items()]
    )


def _label_studio(images, _):
    def region(label, x, y, w, h):
        value = {"x": 100 * x / W, "y": 100 * y / H, "width": 100 * w / W, "height": 100 * h / H}
        about = {"original_width": W, "original_height": H, "from_name": "label"}
        return about | {"type": "rectanglelabels", "value": value | {"rectanglelabels": [label]}}

    return _json(
        [
            {
                "id": key,
                "annotations": [
                    {"result": [region(*box) for box in boxes], "was_cancelled": False}
                ],
                "data": {"image": f"/data/upload/3/0a1b2c3d-{name}"},
            }
            for key, (name, boxes) in enumerate(images.items())
        ]
    )


def _dota(_, boxes, __):
    return "".join(f"{' '.join(f'{x} {y}' for x, y in _corners(*b))} {n} 0\n" for n, *b in boxes)


WRITERS = {
    "coco": _per_split("_annotations.coco.json", _coco),
    "voc": _per_image(".xml", _voc),
    "yolo": _described(_yolo_lines()),
    "yolo pose": _described(_yolo_lines(lambda x, y: (x / W, y / H, 2) * 2), "kpt_shape: [2, 3]\n"),
    "yolo pose 2d": _described(_yolo_lines(lambda x, y: (x / W, y / H)), "kpt_shape: [1, 2]\n"),
    "yolo oriented": _described(_oriented),
    "darknet": _darknet,
    "labelme": _per_image(".json", _labelme),
    "cvat": _cvat,
    "tensorflow": _table(
        ("filename", "width", "height", "class", "xmin", "ymin", "xmax", "ymax"),
        lambda name, x, y, w, h: (W, H, name, x, y, x + w, y + h),
    ),
    "retinanet": _table((), lambda name, x, y, w, h: (x, y, x + w, y + h, name)),
    "csv sizes": _table(("Image", "X", "Y", "Width", "Height", "Label"), lambda n, *box: (*box, n)),
    "createml": _per_split("_annotations.createml.json", _create_ml),
    "label studio": _per_split("export.json", _label_studio),
    "dota": _per_image(".txt", _dota),
}


def export(root, format, data, encoding="utf-8", line_end="\n", upper=False):
    """Gives the label files. With `upper`, suffixes on disk are in capitals."""

    def place(name):
        path = Path(root, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        is_named_inside = path.name in ("obj.names", "train.txt", "val.txt")
        return path.with_suffix(path.suffix.upper()) if upper and not is_named_inside else path

    for shade, (split, images) in enumerate(data.items()):
        for name in images:
            Image.new("L", SIZE, 100 * shade).save(place(f"{split}/{name}"), "PNG")
    files = {place(name): text for name, text in WRITERS[format](data).items()}
    for path, text in files.items():
        path.write_bytes(text.replace("\n", line_end).encode(encoding))
    return list(files)


def contents(data):
    """A `BoxSet` as a split of a set, by the images' stems."""
    found = {Path(data.file(index)).stem: [] for index in range(len(data))}
    for image, label, box in zip(
        data.images, data.labels, data.boxes.round(6).tolist(), strict=True
    ):
        found[Path(data.file(image)).stem].append((data.class_names[label], *box))
    return found
