"""A sparse matrix times a vector, summed in twice the working precision."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from blockquad import native


def exact_times(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, vector: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The product as two arrays of doubles, `high` and `low`, whose sum it is.

    The matrix is in compressed rows, with `starts` as int64 and `columns` as int32. Without the C loops the product
    has only the digits of a long double.
    """
    rows = len(starts) - 1
    if native.available():
        high, low = np.zeros((2, rows))
        native.call("exact_product", rows, starts, columns, values, vector, high, low)
        return high, low
    matrix = scipy.sparse.csr_matrix((values.astype(np.longdouble), columns, starts), (rows, len(vector)))
    product = matrix @ vector.astype(np.longdouble)
    high = product.astype(float)
    return high, (product - high).astype(float)
