"""Which classes a mirror would turn into each other."""

from pathlib import Path

import numpy as np
import pytest
import sided
from sided import anywhere, in_a_row, write_set

from gal_det.data.images.side_names import named_twins
from gal_det.data.images.twins import classes_in, find_twins
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.splits.loading import read_whole

NAMES = ["k0", "k1", "k2", "k3"]  # which say nothing


def read(folder):
    return read_whole(str(folder), ReadOptions(), Problems())[1]["train"]


def twins_of(scene, classes, seed=0):
    return find_twins(read(write_set(Path("set"), NAMES[:classes], scene, seed=seed)))


@pytest.mark.parametrize("others", [[], ["diamond"], ["diamond", "cross"]])
@pytest.mark.parametrize("seed", range(2))
def test_mirror_images_are_found_by_their_looks_among_any_other_classes(others, seed):
    shapes = ["to the left", "to the right", *others]
    twins = twins_of(anywhere(shapes), len(shapes), seed)
    assert twins.sideways == {("k0", "k1")}
    assert not twins.upside_down


def test_each_mirror_has_its_own_pairs():
    twins = twins_of(anywhere(["upwards", "downwards", "to the left"]), 3)
    assert not twins.sideways
    assert twins.upside_down == {("k0", "k1")}
    assert ("k0", "k2") in twins.transposed


@pytest.mark.parametrize("wander", [4, 35])
def test_classes_that_look_alike_and_differ_by_their_place_are_twins(wander):
    assert twins_of(in_a_row(["diamond", "diamond"], wander), 2).sideways == {("k0", "k1")}


def test_only_the_alike_classes_of_a_row_are_twins():
    twins = twins_of(in_a_row(["diamond", "cross", "diamond"]), 3)
    assert twins.sideways == {("k0", "k2")}


def test_classes_that_are_never_together_are_told_by_their_side_of_the_frame():
    def scene(rng):
        label = int(rng.integers(2))
        return [(label, "cross", sided.box_at(rng, 64 * label + rng.uniform(14, 50), 48))]

    assert twins_of(scene, 2).sideways == {("k0", "k1")}


@pytest.mark.parametrize("scene", [anywhere, in_a_row])
@pytest.mark.parametrize("seed", range(2))
def test_classes_with_looks_of_their_own_may_be_mirrored_wherever_they_lie(scene, seed):
    assert not twins_of(scene(["to the left", "diamond", "cross"]), 3, seed).sideways


def test_a_classifiers_twins_are_found_wherever_they_lie_in_the_picture():
    rng = np.random.default_rng(0)
    for name, shape in zip(NAMES, ["to the left", "to the right", "cross"], strict=False):
        Path("set", name).mkdir(parents=True)
        for index in range(30):
            box = sided.box_at(rng, *rng.uniform(14, 34, 2))
            sided.picture(rng, [(shape, box)], (48, 48)).save(f"set/{name}/{index}.png")
    assert classes_in(find_twins(read("set")).sideways) == ("k0", "k1")


@pytest.mark.parametrize(
    ("names", "pairs"),
    [
        (["turn_left", "stop", "turn_right"], {(0, 2)}),
        (["BackLeftDoor", "BackRightDoor", "Hood"], {(0, 1)}),
        (["keepleft", "keepright"], {(0, 1)}),
        (["eye-L", "eye-R", "nose"], {(0, 1)}),
        (["Tür links", "Tür rechts"], {(0, 1)}),
        (["no left turn", "stop"], {(0, 0)}),
        (["copyright", "bright spot", "leftovers", "size L", "airport"], set()),
    ],
)
def test_names_that_tell_a_side(names, pairs):
    assert named_twins(names, "sideways") == pairs
