"""The classifier's heavy arithmetic. Each result depends on its own pixels alone, to the last bit."""

import numpy as np


def box_sum(plane: np.ndarray, size: int) -> np.ndarray:
    """Exact sums over every ``size`` x ``size`` window that lies wholly inside an int32 plane.

    The result is int32 and ``size - 1`` smaller along both axes. The caller sees to it that a
    window's sum fits; running totals may wrap around, which their differences undo.
    """
    down = np.zeros((plane.shape[0] + 1, plane.shape[1]), np.int32)
    np.cumsum(plane, axis=0, dtype=np.int32, out=down[1:])
    columns = down[size:] - down[:-size]
    across = np.zeros((columns.shape[0], columns.shape[1] + 1), np.int32)
    np.cumsum(columns, axis=1, dtype=np.int32, out=across[:, 1:])
    return across[:, size:] - across[:, :-size]


def most_likely(
    features: np.ndarray, means: np.ndarray, whitening: np.ndarray, constants: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The class ``k`` with the largest ``constants[k] - |whitening[k] (x - means[k])|^2 / 2``.

    Parameters
    ----------
    features : float32 (F, n)
    means : float32 (K, F)
    whitening : float32 (K, F, F), lower triangular
    constants : float32 (K,)

    Returns
    -------
    index : uint8 (n,), the first of equals
    probability : float32 (n,), that class's share of the summed exponentials of the scores
    """
    count = features.shape[1]
    scores = np.empty((len(means), count), np.float32)
    # A matrix product would sum in an order that depends on n.
    for k, (mean, matrix) in enumerate(zip(means, whitening, strict=True)):
        whitened = np.zeros_like(features)
        for j, feature in enumerate(features):
            whitened[j:] += matrix[j:, j, None] * (feature - mean[j])
        scores[k] = constants[k] - np.float32(0.5) * sum(row * row for row in whitened)
    total = sum(np.exp(scores - scores.max(axis=0)), np.zeros(count, np.float32))
    return scores.argmax(axis=0).astype(np.uint8), 1 / total
