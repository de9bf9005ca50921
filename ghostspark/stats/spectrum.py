"""The structure of a relevance matrix: eigenvectors, the dendrogram and flat clusters."""

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform


def eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, largest first, and eigenvectors in columns whose largest entry is positive."""
    values, vectors = np.linalg.eigh(matrix)
    values, vectors = np.maximum(values[::-1], 0.0), vectors[:, ::-1]
    # Rounded, so that noise in the last digits cannot break a tie between entries either way.
    largest = np.abs(vectors).round(9).argmax(axis=0)
    return values, vectors * np.sign(vectors[largest, np.arange(len(values))])


def steps(eigenvalues: np.ndarray) -> list[int]:
    """How many eigenvalues come before each gap in their logs that a box plot has as an upper outlier."""
    # Those at the level of rounding have gaps of any size.
    gaps = -np.diff(np.log(eigenvalues[eigenvalues > 1e-12 * eigenvalues[0]]))
    if not len(gaps):
        return []
    low, high = np.percentile(gaps, [25, 75])
    return (np.flatnonzero(gaps > high + 1.5 * (high - low) + 1e-9) + 1).tolist()


def correlation(matrix: np.ndarray) -> np.ndarray:
    """`matrix` scaled to a unit diagonal, with zeros for a variable that has no effect."""
    scale = np.sqrt(np.diag(matrix))
    scale = np.where(scale > 0, scale, np.inf)
    return np.clip(matrix / scale / scale[:, None], -1.0, 1.0)


def ward_linkage(matrix: np.ndarray) -> np.ndarray:
    """Ward's linkage with the squared entries of V as similarities."""
    if len(matrix) < 2:
        return np.empty((0, 4))
    similarity = matrix**2
    own = np.diag(similarity)
    distance = np.sqrt(np.maximum(own + own[:, None] - 2 * similarity, 0.0))
    return hierarchy.linkage(squareform(distance, checks=False), method="ward")


def flat_clusters(matrix: np.ndarray, min_correlation: float) -> list[list[int]]:
    """Sets of variables whose effects have a mean absolute correlation of `min_correlation` or more."""
    if len(matrix) < 2:
        return [[0]]
    tree = hierarchy.linkage(squareform(1 - np.abs(correlation(matrix)), checks=False), method="average")
    labels = hierarchy.fcluster(tree, 1 - min_correlation, criterion="distance")
    return sorted(np.flatnonzero(labels == label).tolist() for label in np.unique(labels))
