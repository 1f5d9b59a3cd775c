"""Classifiers from Python give the files of the commands."""

import numpy as np
import pytest

import lossmap
from lossmap import InputError


def test_python_gives_the_files_of_the_commands(kit, tmp_path):
    classifier = lossmap.fit_classifier([(kit.image, kit.labels)])
    classifier.save(tmp_path / "c.json")
    assert (tmp_path / "c.json").read_bytes() == kit.classifier.read_bytes()
    for given in (classifier, kit.classifier, lossmap.read_classifier(kit.classifier)):
        counts = lossmap.classify_image(given, kit.image, tmp_path / "c.tif", overwrite=True)
        np.testing.assert_array_equal(kit.read(tmp_path / "c.tif"), kit.classes)
        assert counts["water"] == np.sum(kit.classes == 5) and sum(counts.values()) == kit.classes.size


def test_the_score_counts_the_pixels_of_the_classified_image(kit, tmp_path):
    pixels, truth = kit.town(1)
    pair = kit.write(tmp_path / "a.tif", pixels), kit.write(tmp_path / "b.tif", truth)
    lossmap.classify_image(kit.classifier, pair[0], tmp_path / "c.tif")
    found, score = kit.read(tmp_path / "c.tif"), lossmap.score_classifier(kit.classifier, pair)
    assert score.accuracy == np.mean(found == truth)
    iou = np.sum((found == 3) & (truth == 3)) / np.sum((found == 3) | (truth == 3))
    assert score.to_frame().loc["tree", "iou"] == iou
    assert score.to_frame().loc["road", "building"] == np.sum((truth == 2) & (found == 1))


def test_districts_can_be_learned(kit, tmp_path):
    classes = {1: "district", 2: "road", 3: "tree", 4: "plain", 5: "water"}
    lossmap.fit_classifier((kit.image, kit.labels), classes=classes).save(tmp_path / "c.json")
    lossmap.classify_image(tmp_path / "c.json", kit.image, tmp_path / "c.tif", picture=tmp_path / "c.svg")
    assert np.mean(kit.read(tmp_path / "c.tif") == np.where(kit.classes == 1, 7, kit.classes)) > 0.999
    assert "district" in (tmp_path / "c.svg").read_text()


@pytest.mark.parametrize("examples", [[], "photo.tif", ["a.tif", "b.tif"], [("a.tif",)], None])
def test_examples_come_in_pairs(examples):
    with pytest.raises(InputError, match="pairs of paths"):
        lossmap.fit_classifier(examples)


def test_no_output_replaces_an_input(kit):
    classifier = lossmap.fit_classifier([(kit.image, kit.labels)], features="rgb")
    with pytest.raises(InputError, match="input"):
        classifier.save(kit.labels, overwrite=True)
    with pytest.raises(InputError, match="input"):
        lossmap.classify_image(classifier, kit.image, kit.labels, overwrite=True)
