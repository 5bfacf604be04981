"""Properties of all readers. GAL_DET_FUZZ_EXAMPLES=100000 makes the second a long, random run."""

import contextlib
import os
import re
import shutil
import tempfile
from pathlib import Path

import pytest
from exports import WRITERS, H, W, classes_of, contents, export
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from support import load, make_table

from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.splits.loading import read_whole
from gal_det.errors import UserError

LONG_RUN = int(os.environ.get("GAL_DET_FUZZ_EXAMPLES", 0))
QUICK = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

NAMES = {
    "cp1252": ["café", "no", "a, b", "R&D <1>"],
    "gbk": ["安全帽", "行人"],
    "cp1251": ["кошка", "собака"],
}
NAMES |= dict.fromkeys(["utf-8", "utf-8-sig", "utf-16"], ("1.10", "007", "苹果", 'a "b"', "true"))


@st.composite
def sets(draw):
    encoding = draw(st.sampled_from(sorted(NAMES)))
    halves = (st.integers(0, side - 2).map(lambda n: n / 2) for side in (W, H))
    extents = (st.integers(4, side).map(lambda n: n / 2) for side in (W, H))
    box = st.tuples(st.sampled_from(NAMES[encoding]), *halves, *extents)
    data = {}
    for split in ("train", "val"):
        stems = draw(st.lists(st.sampled_from(["b", "c d", "e.1", "F"]), unique=True))
        data[split] = {"a.png": draw(st.lists(box, min_size=1, max_size=3, unique=True))}
        data[split] |= {
            f"{stem}.png": draw(st.lists(box, max_size=2, unique=True)) for stem in stems
        }
    return data, encoding


@pytest.mark.parametrize("format", WRITERS)
@settings(QUICK, max_examples=15)
@given(sets(), st.sampled_from(["\n", "\r\n", "\r"]), st.booleans())
def test_any_set_reads_back_the_same(format, drawn, line_end, upper):
    data, encoding = drawn
    assume(format != "dota" or not {"1.10", "007"} & set(classes_of(data)))  # that would be YOLO
    with tempfile.TemporaryDirectory() as root:
        export(root, format, data, encoding, line_end, upper)
        splits = load(root)
        for split, found in (("train", splits.train), ("val", splits.test)):
            assert contents(found) == {Path(name).stem: own for name, own in data[split].items()}


def test_a_name_that_stands_often_is_no_surer_of_its_code_page(tmp_path):
    boxes = [("安全帽", x, 0, 2, 2) for x in range(40)]
    export(tmp_path, "createml", {"train": {"a.png": boxes}, "val": {"a.png": boxes}}, "gbk")
    assert load(tmp_path).train.class_names == ["安全帽"]


@pytest.mark.parametrize("format", ["coco", "labelme", "createml", "label studio", "voc", "cvat"])
@settings(QUICK, max_examples=8)
@given(st.from_regex(r"[a-z]{2,9}_flag", fullmatch=True), st.integers(1) | st.just("yes"))
def test_any_unknown_field_is_reported_and_changes_no_box(format, name, value):
    before = {"coco": '"bbox"', "label studio": '"x"', "voc": "</object>", "cvat": " ytl"}
    anchor = before.get(format, '"label"')
    written = {"voc": f"<{name}>{value}</{name}>", "cvat": f' {name}="{value}"'}
    with tempfile.TemporaryDirectory() as root:
        for file in export(root, format, SMALL):
            field = written.get(format, f'"{name}": "{value}", ')
            file.write_text(file.read_text().replace(anchor, field + anchor))
        train = read_whole(root, ReadOptions(), problems := Problems())[1]["train"]
    assert contents(train) == {"a": SMALL["train"]["a.png"], "b": []}
    assert sum(f"'{name}' is not read" in what for what in problems.warnings) == 1


SMALL = {
    "train": {"a.png": [("cat", 4, 6, 20, 12), ("dog", 30, 2, 9, 9)], "b.png": []},
    "val": {"c.png": [("dog", 2, 3, 10, 9)]},
}
TOKEN = re.compile(rb'"[^"\n]*"|[\w.+-]+|\[[^\[\]]*\]|\{[^{}]*\}|<[^<>]*>|\n')
ODD = [b"", b"null", b"[]", b"{}", b"[[]]", b'""', b"true", b"-1", b"0", b"1e999", b"NaN", b"nan"]
ODD += [
    b"9" * 400,
    b"1e300",
    b"\0",
    b"\xff",
    b"\x81\x40",
    b'"',
    b",",
    b"\n",
    b"\t",
    b"..",
    b"/",
    b"~",
]
ODD += [
    b'"\\u0000"',
    b'"\\ud800"',
    b'"' + b"x" * 300 + b'.png"',
    b"x" * 5000,
    b"[1,2]",
    b"[{}]",
    b'{"a":1}',
]
edits = st.tuples(
    st.sampled_from(["token", "copy", "byte", "cut"]),
    st.floats(0, 1, exclude_max=True),
    st.floats(0, 1, exclude_max=True),
    st.sampled_from(ODD) | st.binary(max_size=3),
)


def mutated(data, kind, place, other, new):
    tokens = list(TOKEN.finditer(data))
    if kind in ("token", "copy") and tokens:
        token = tokens[int(place * len(tokens))]
        new = new if kind == "token" else tokens[int(other * len(tokens))][0]
        return data[: token.start()] + new + data[token.end() :]
    at = int(place * len(data))
    return data[:at] if kind == "cut" else data[:at] + new + data[at + 1 :]


def write_original(root, format):
    """Gives the path to read, and the files to change."""
    if format == "table":
        return root / "t.csv", [make_table(root / "t.csv")]
    if format == "csv labels":
        export(root, "voc", SMALL)
        for file in root.rglob("*.xml"):
            file.unlink()
        (root / "labels.csv").write_text(
            "image,label\ntrain/a.png,cat\ntrain/b.png,dog\nval/c.png,dog\n"
        )
        return root, [root / "labels.csv"]
    files = export(root / "set", format if format in WRITERS else "voc", SMALL)
    if format in ("zip", "gztar"):
        archive = Path(shutil.make_archive(root / "packed", format, root / "set"))
        return archive, [archive]
    return root / "set", [root / "set/train/a.png"] if format == "image" else files


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("format", [*WRITERS, "csv labels", "table", "zip", "gztar", "image"])
@settings(QUICK, max_examples=LONG_RUN or 40, derandomize=not LONG_RUN)
@given(st.integers(0, 99), st.lists(edits, min_size=1, max_size=3), st.booleans())
def test_any_damage_gives_a_result_or_a_user_error(format, which, changes, alone):
    with tempfile.TemporaryDirectory() as root:
        path, files = write_original(Path(root), format)
        file = files[which % len(files)]
        for change in changes:
            file.write_bytes(mutated(file.read_bytes(), *change))
        with contextlib.suppress(UserError):
            _, splits = read_whole(str(file if alone else path), ReadOptions(), Problems())
            assert "train" in splits
