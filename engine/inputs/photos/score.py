"""How well a classifier agrees with labels that it has not seen."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from lossmap.core.classes import Cover
from lossmap.core.errors import warn
from lossmap.inputs.photos.apply import classified_rows
from lossmap.inputs.photos.classifier import Classifier
from lossmap.inputs.photos.filters import Filters
from lossmap.inputs.photos.labels import Example, labelled_rows
from lossmap.inputs.photos.legend import Legend
from lossmap.inputs.photos.photo import open_photo
from lossmap.inputs.photos.stream import Chunking


@dataclass(frozen=True)
class Confusion:
    """Pixel counts by labelled code (rows) and predicted code (columns). Adding two pools them."""

    counts: np.ndarray

    def __add__(self, other: "Confusion") -> "Confusion":
        return Confusion(self.counts + other.counts)

    @property
    def accuracy(self) -> float:
        return float(np.trace(self.counts) / self.counts.sum())

    @property
    def iou(self) -> dict[Cover, float]:
        """Intersection over union of each class that is labelled or predicted."""
        both = np.diag(self.counts)
        either = self.counts.sum(axis=0) + self.counts.sum(axis=1) - both
        return {cover: float(both[cover] / either[cover]) for cover in Cover if either[cover]}

    @property
    def mean_iou(self) -> float:
        return float(np.mean(list(self.iou.values())))

    def document(self) -> dict[str, Any]:
        """The figures, for JSON."""
        shown = list(self.iou)
        return {
            "classes": [cover.label for cover in shown],
            "confusion": self.counts[np.ix_(shown, shown)].tolist(),
            "accuracy": self.accuracy,
            "iou": {cover.label: value for cover, value in self.iou.items()},
            "mean_iou": self.mean_iou,
        }

    def table(self) -> str:
        """The figures, for reading."""
        iou = self.iou
        lines = [f"{'label / predicted':<18}{''.join(f'{cover.label:>11}' for cover in iou)}{'IoU':>8}"]
        for cover, value in iou.items():
            counts = "".join(f"{self.counts[cover, other]:>11}" for other in iou)
            lines.append(f"{cover.label:<18}{counts}{value:>8.3f}")
        lines.append(
            f"accuracy {self.accuracy:.3f}, mean IoU {self.mean_iou:.3f}, {self.counts.sum()} pixels"
        )
        return "\n".join(lines)


def score_classifier(
    classifier: Classifier,
    examples: Sequence[Example],
    legend: Legend | None = None,
    *,
    filters: Filters | None = None,
    bands: Sequence[int] | None = None,
) -> Confusion:
    """Classify each photograph as ``write_classes`` does, and count its labelled pixels."""
    size = len(Cover)
    counts = np.zeros(size * size, np.int64)
    for example in examples:
        if example.fingerprint() in classifier.examples:
            warn(f"the classifier was fitted on {example.image} with these labels; score it on other ones")
        with ExitStack() as stack:
            photo = stack.enter_context(open_photo(example.image, bands))
            white = classifier.imagery.white_for(photo)
            rows = labelled_rows(photo, example.labels, legend or Legend(), white, stack)
            for predicted, _, labels in classified_rows(classifier, rows, filters or Filters(), Chunking()):
                counts += np.bincount((labels * size + predicted)[labels > 0], minlength=size * size)
    return Confusion(counts.reshape(size, size))
