"""Files that no format claims: harmless notes, or labels that would silently go unread?"""

import os
import re
from pathlib import Path

from gal_det.data.discovery.scan import HEAD_BYTES, Scan, sample_of, stem_of
from gal_det.data.images.files import is_image
from gal_det.data.problems import Problems
from gal_det.data.reading import limits
from gal_det.data.reading.text import read_head

_SUFFIXES = (".json", ".jsonl", ".ndjson", ".geojson", ".xml", ".txt", ".csv", ".tsv")
# Programs, documents, checksums and cameras' notes may name images, and hold numbers too.
_NO_LABELS = (
    *(".py", ".ipynb", ".sh", ".js", ".m", ".r", ".md", ".rst", ".html", ".htm", ".tex", ".pdf"),
    *(".svg", ".log", ".md5", ".sha1", ".sha256", ".xmp", ".aae", ".tfw", ".jgw", ".pgw"),
)
_SAMPLE = 200  # of the files named like images, and of the others
_NUMBER = r"[-+]?\d*\.?\d+(?:e[-+]?\d+)?"
_FOUR_NUMBERS = re.compile(rf"(?<![\w.:/-]){_NUMBER}(?:[\s,;|\[\]()]+{_NUMBER}){{3}}(?![\w:/-])")
_BOX_KEY = re.compile(
    r"(?m:^[ -]*(?:b?box(?:es)?|[xy]_?min|left|x|polygon)\s*[:=]\s*[\[\d\n])|"  # as in YAML
    r"(?:[\"'<]|\s(?=\w+=))(?:b?box(?:es|2d)?|b(?:ou)?nd(?:ing)?_?box\w*|[xy]_?(?:min|max|tl|br|1|c)"
    r"|polygon|points|all_points_x|rect|rectangle|coordinates|vertices|exterior|left|x)"
    r"(?:[\"']\s*:\s*[\[{\"\d-]|>|=|\s\w+=)"
)
_LABEL_KEY = re.compile(
    r"[\"'<](?:labels?|class(?:[_-]?name|title)?|category)[\"']?\s*[:>]\s*\[?\s*[\"']?([^\"'<,}\]]+)"
)
_LABEL_COLUMN = re.compile(r"(^|[,;\t|])\W*(labels?|class|category)\W*($|[,;\t|])")
_PREDICTED = re.compile(r"[\"'](score|confidence)[\"']\s*:")


def _names_images(text: str, scan: Scan) -> bool:
    words = (word.rstrip(":") for word in re.findall(r"[^\s\"'<>,;|=\[\]]+", text))
    if any(scan.has_image(word) for word in words if is_image(word)):
        return True
    firsts = [re.split(r"[\s,;|]", line)[0].strip('"') for line in text.split("\n")[1:50] if line]
    return len(firsts) > 1 and sum(stem_of(f"{n}.") in scan.stems for n in firsts) > len(firsts) / 2


def _lists_numbers(text: str, scan: Scan) -> bool:
    """Tell whether most lines are an image's name and numbers, as in Caffe's lists, and whether
    those say other than the images' folders do."""
    lines = [line.split() for line in text.split("\n")[:50] if line.strip()]
    pairs = []
    for words in lines:
        names = [word for word in words if is_image(word) and scan.has_image(word)]
        numbers = tuple(word for word in words if re.fullmatch(_NUMBER, word))
        if len(names) == 1 and numbers and len(numbers) + 1 == len(words):
            pairs.append((os.path.dirname(names[0]), numbers[-1]))
    kinds = len(set(pairs))
    repeats_folders = kinds == len(dict(pairs)) == len({n for _, n in pairs}) and "" not in dict(
        pairs
    )
    return len(pairs) > len(lines) / 2 and not repeats_folders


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
    if _lists_numbers(text, scan) and path.suffix.lower() not in (".csv", ".tsv"):
        return True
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


def _may_be_labels(file: Path) -> bool:
    return file.suffix.lower() not in _NO_LABELS


def unread_labels(scan: Scan, claimed: set[Path], problems: Problems) -> list[Path]:
    """Return the unread files that seem to hold boxes or labels. Others that concern the images get
    a note."""
    left = [file for file in scan.others if file not in claimed and _may_be_labels(file)]
    sidecars = scan.named_like_images(left)
    others = sorted(set(left) - set(sidecars))
    labels = []
    notes = [file for file in sidecars if file.suffix.lower() in _SUFFIXES]
    for file in sample_of(sidecars, _SAMPLE):
        text = read_head(file, HEAD_BYTES).casefold()
        if text and _holds_labels(text, file, True, scan):
            labels.append(file)
    for file in sample_of(others, _SAMPLE):
        if file.suffix.lower() == ".json" and file.is_file():
            limits.check_size(file, limits.LARGE_FILE_BYTES)
        text = read_head(file, HEAD_BYTES).casefold()
        if scan.images and _names_images(text, scan):
            if _holds_labels(text, file, False, scan):
                labels.append(file)
            elif file.suffix.lower() in _SUFFIXES:
                notes.append(file)
    for file in notes if not labels else ():
        problems.warn("Files about the images that hold no boxes or labels are not read", file)
    return labels
