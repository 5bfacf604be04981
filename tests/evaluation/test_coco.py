import numpy as np
import pytest
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from support import evaluate, read_json

FIGURES = ("AP", "AP50", "AP75", "APs", "APm", "APl", "AR1", "AR10", "AR100", "ARs", "ARm", "ARl")


def one_image(boxes):
    notes = [{"id": i, "image_id": 0, "category_id": 0, "bbox": box} for i, box in enumerate(boxes)]
    truth = {"images": [{"id": 0}], "annotations": notes, "categories": [{"id": 0, "name": "a"}]}
    return truth, [{**note, "score": 0.9} for note in notes]


def test_gives_the_published_figures(cli, real_data):
    folder = real_data / "coco_sample/ap_check"
    files = (
        folder / "instances_val2014_100.json",
        folder / "instances_val2014_fakebbox100_results.json",
    )
    cli("evaluate", *files, "--output", "out")
    published = [
        50.4581,
        69.6973,
        57.2982,
        58.5626,
        51.94,
        50.1398,
        38.6813,
        59.368,
        59.5353,
        63.9811,
        56.6421,
        56.4291,
    ]
    assert [read_json("out/results.json")[key] for key in FIGURES] == pytest.approx(
        published, abs=1e-4
    )


@pytest.mark.parametrize("seed", range(3))
def test_equals_pycocotools_with_crowds_and_tied_scores(cli, seed, monkeypatch):
    monkeypatch.setattr("gal_det.evaluation.coco.CELLS_AT_ONCE", (1, 60, 10**5)[seed])
    rng = np.random.default_rng(seed)
    ids, notes, found = rng.permutation(500)[:30].tolist(), [], []
    for key in range(1, 200):
        box = np.r_[rng.uniform(20, 200, 2), rng.uniform(20, 180, 2)]
        about = {"image_id": ids[rng.integers(28)], "category_id": int(rng.choice([3, 7, 8]))}
        extra = {"area": 0.7 * box[2] * box[3], "iscrowd": int(rng.random() < 0.1)}
        notes.append({"id": key, **about, "bbox": box.tolist(), **extra})
        for _ in range(rng.integers(4)):
            found.append(
                {
                    **about,
                    "bbox": (box + rng.uniform(-12, 12, 4)).tolist(),
                    "score": round(rng.random(), 1),
                }
            )
    categories = [{"id": key, "name": f"c{key}"} for key in (3, 7, 8, 20)]
    evaluate(
        cli,
        {"images": [{"id": key} for key in ids], "annotations": notes, "categories": categories},
        found,
    )
    truth = COCO("truth.json")
    reference = COCOeval(truth, truth.loadRes("found.json"), "bbox")
    reference.evaluate()
    reference.accumulate()
    reference.summarize()
    results = read_json("out/results.json")
    assert [results[key] / 100 for key in FIGURES] == pytest.approx(
        reference.stats.tolist(), abs=1e-12
    )
    assert results["AP-c7"] / 100 == pytest.approx(
        reference.eval["precision"][:, :, 1, 0, 2].mean()
    )
    assert results["AP-c20"] is None


def test_ids_of_zero_score_and_undefined_figures_read_n_a(cli):
    assert "n/a" in evaluate(cli, *one_image([[5, 5, 20, 20]]))
    assert read_json("out/results.json")["AP"] == pytest.approx(100)
    assert read_json("out/results.json")["APl"] is None


def test_no_detections_score_zero(cli):
    evaluate(cli, one_image([[5, 5, 20, 20]])[0], [])
    assert read_json("out/results.json")["AP"] == 0


def test_the_cap_on_detections_can_be_raised(cli):
    crowded = one_image([[10 * i, 5, 8, 8] for i in range(150)])
    assert "--max-detections" in evaluate(cli, *crowded)
    assert read_json("out/results.json")["AP"] < 70
    evaluate(cli, *crowded, "--max-detections", 200)
    assert read_json("out/results.json")["AP"] == pytest.approx(100)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"image_id": 9}, "does not list: 9"),
        ({"score": None}, "score"),
        ({"category_id": 4}, "category_id"),
    ],
)
def test_wrong_detections_are_named(cli, change, said):
    truth, found = one_image([[5, 5, 20, 20]])
    assert said in evaluate(cli, truth, [found[0] | change], status=2)
