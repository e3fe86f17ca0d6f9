"""Connected components."""

import numpy as np


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Labels of a graph's connected components, in the order of their first nodes."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array(
        (np.ones(first.size, bool), (first.ravel(), second.ravel())), shape=(count, count)
    )
    return csgraph.connected_components(links, directed=False)[1]


def members_of(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """The indices that have each label."""
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])
