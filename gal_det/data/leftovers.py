"""Files that no format claims: harmless notes, or labels that would silently go unread?"""

import os
import re
from pathlib import Path

from gal_det.data.images.files import is_image
from gal_det.data.problems import Problems
from gal_det.data.reading import limits
from gal_det.data.reading.text import read_head
from gal_det.data.scan import HEAD_BYTES, Scan, sample_of, stem_of

_SUFFIXES = (".json", ".jsonl", ".ndjson", ".geojson", ".xml", ".txt", ".csv", ".tsv")
_SAMPLE = 200  # of the files named like images, and of the others
_NUMBER = r"[-+]?\d*\.?\d+(?:e[-+]?\d+)?"
_FOUR_NUMBERS = re.compile(rf"(?<![\w.:/-]){_NUMBER}(?:[\s,;|\[\]()]+{_NUMBER}){{3}}(?![\w:/-])")
_BOX_KEY = re.compile(
    r"(?:[\"'<]|\s(?=\w+=))(?:b?box(?:es|2d)?|b(?:ou)?nd(?:ing)?_?box\w*|[xy]_?(?:min|max|tl|br|1|c)"
    r"|polygon|points|all_points_x|rect|rectangle|coordinates|vertices|exterior|left|x)"
    r"(?:[\"']\s*:\s*[\[{\"\d-]|>|=|\s\w+=)"
)
_LABEL_KEY = re.compile(
    r"[\"'<](?:labels?|class(?:_?name|title)?|category)[\"']?\s*[:>]\s*\[?\s*[\"']?([^\"'<,}\]]+)"
)
_LABEL_COLUMN = re.compile(r"(^|[,;\t|])\W*(labels?|class|category)\W*($|[,;\t|])")
_PREDICTED = re.compile(r"[\"'](score|confidence)[\"']\s*:")


def _names_images(text: str, scan: Scan) -> bool:
    if any(stem_of(n) in scan.stems for n in re.findall(r"[^\s\"'<>,;|=]+", text) if is_image(n)):
        return True
    firsts = [re.split(r"[\s,;|]", line)[0].strip('"') for line in text.split("\n")[1:50] if line]
    return len(firsts) > 1 and sum(stem_of(f"{n}.") in scan.stems for n in firsts) > len(firsts) / 2


def _is_other_class(label: str, path: Path) -> bool:
    """Tell whether a sidecar's label says more than its folder does."""
    label = label.strip().casefold()
    folder = path.parent.name.casefold()
    return not (label in folder or folder in label)


def _holds_labels(text: str, path: Path, is_sidecar: bool, scan: Scan) -> bool:
    if not is_sidecar and _PREDICTED.search(text):  # a model's output
        return False
    if _BOX_KEY.search(text):
        return True
    if not text.lstrip().startswith(("{", "[", "<")):
        lines = text.split("\n")[:50]
        if (
            sum(bool(_FOUR_NUMBERS.search(line)) for line in lines)
            > len(list(filter(None, lines))) / 4
        ):
            return True
        if is_sidecar:
            return len(text.split()) == 1 and _is_other_class(text, path)
    folders = {
        os.path.basename(os.path.dirname(image)).casefold()
        for image in sample_of(scan.images, 5000)
    }
    if is_sidecar:
        return any(_is_other_class(label, path) for label in _LABEL_KEY.findall(text))
    has_labels = _LABEL_KEY.search(text) or _LABEL_COLUMN.search(text.partition("\n")[0])
    return bool(has_labels) and folders.isdisjoint(re.split(r"[\"'<>,;|\t\n]\s*", text))


def box_like_files(scan: Scan, claimed: set[Path]) -> list[Path]:
    """Return the text files whose every line is four or more numbers, with at most a word; whatever
    their names. Among images that have no boxes, they are the likeliest place for those."""
    texts = [file for file in scan.having(".txt") if file not in claimed] if scan.images else []

    def has_boxes(file: Path) -> bool:
        lines = [line for line in read_head(file, 4096).casefold().split("\n")[:20] if line.strip()]
        rows = [
            line
            for line in lines
            if _FOUR_NUMBERS.search(line) and len(re.findall(r"[a-z]{2,}", line)) < 2
        ]
        return bool(rows) and len(rows) >= len(lines) - 1  # the first may be their count

    return list(filter(has_boxes, sample_of(texts, _SAMPLE)))


def unread_labels(scan: Scan, claimed: set[Path], problems: Problems) -> list[Path]:
    """Return the unread files that seem to hold boxes or labels. Others that concern the images get
    a note."""
    left = [file for file in scan.having(*_SUFFIXES) if file not in claimed]
    sidecars = scan.named_like_images(left)
    others = sorted(set(left) - set(sidecars))
    labels = []
    notes = list(sidecars)
    for file in sample_of(sidecars, _SAMPLE):
        if _holds_labels(read_head(file, HEAD_BYTES).casefold(), file, True, scan):
            labels.append(file)
    for file in sample_of(others, _SAMPLE):
        if file.suffix.lower() == ".json" and file.is_file():
            limits.check_size(file, limits.LARGE_FILE_BYTES)
        text = read_head(file, HEAD_BYTES).casefold()
        if scan.images and _names_images(text, scan):
            (labels if _holds_labels(text, file, False, scan) else notes).append(file)
    for file in notes if not labels else ():
        problems.warn("Files about the images that hold no boxes or labels are not read", file)
    return labels
