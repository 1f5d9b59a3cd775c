"""The classifier's kernels, with their arrays allocated."""

import numpy as np

from lossmap.kernels.pixels import choose_class, sum_boxes


def box_sum(plane: np.ndarray, size: int) -> np.ndarray:
    """Exact sums over every ``size`` x ``size`` window that lies wholly inside an int32 plane.

    The result is int32 and ``size - 1`` smaller along both axes. The caller sees to it that a
    window's sum fits.
    """
    out = np.empty((plane.shape[0] - size + 1, plane.shape[1] - size + 1), np.int32)
    rows = (
        plane if plane.dtype == np.int32 and plane.strides[1] == 4 else np.array(plane, np.int32, order="C")
    )
    sum_boxes(rows, size, out)
    return out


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
    index, probability = np.empty((2, features.shape[1]), np.float32)
    terms = (np.ascontiguousarray(each, np.float32) for each in (features, means, whitening, constants))
    choose_class(*terms, index, probability)
    return index.astype(np.uint8), probability
