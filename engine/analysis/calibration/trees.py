"""Gradient-boosted trees, as many and as deep as a map can afford."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lossmap.core.errors import InputError

TREES, DEPTH = 80, 4
_RATE = 0.08
_ROW_SHARE, _MOST_ROWS, _INPUT_SHARE, _LEAF_SHARE = 0.5, 20_000, 0.35, 0.01


def tree_class() -> Any:
    """scikit-learn's regression tree."""
    try:
        from sklearn.tree import DecisionTreeRegressor
    except ImportError:
        raise InputError("training boosted needs scikit-learn: pip install scikit-learn") from None
    return DecisionTreeRegressor


def _nested(tree: Any, names: Sequence[str], node: int = 0) -> Any:
    if tree.children_left[node] < 0:
        return _RATE * float(tree.value[node, 0, 0])
    return {
        "input": names[tree.feature[node]],
        "limit": float(tree.threshold[node]),
        "up_to": _nested(tree, names, tree.children_left[node]),
        "above": _nested(tree, names, tree.children_right[node]),
    }


def fit_trees(
    x: np.ndarray,
    names: Sequence[str],
    excess_db: np.ndarray,
    less_offsets: Callable[[np.ndarray], np.ndarray],
    random: np.random.Generator,
) -> list[Any]:
    """Trees whose sum is near ``excess_db``, as a model file holds them. Offsets are refitted after each."""
    x, count = x.astype(np.float32), min(max(round(_ROW_SHARE * len(x)), 1), _MOST_ROWS)
    trees = []
    for _ in range(TREES):
        excess_db, some = less_offsets(excess_db), random.choice(len(x), count, replace=False)
        tree = tree_class()(
            max_depth=DEPTH,
            min_samples_leaf=max(round(_LEAF_SHARE * count), 5),
            max_features=_INPUT_SHARE,
            random_state=int(random.integers(2**31)),
        ).fit(x[some], excess_db[some])
        excess_db = excess_db - _RATE * tree.predict(x)
        trees.append(_nested(tree.tree_, names))
    return trees
