"""How many parameters a set of dummy variables really has."""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csgraph

REDUNDANT = 1e-11
# A larger set of levels that only elimination could sort out is taken to have one redundancy.
MAX_ELIMINATED = 10_000


def dummies(codes: list[np.ndarray], weights: np.ndarray | float = 1.0) -> scipy.sparse.csr_array:
    """One row an observation, with its weight in the column of each of its labels."""
    offsets = np.cumsum([0, *(code.max() + 1 for code in codes[:-1])], dtype=np.int32)
    columns = np.stack(codes, axis=1, dtype=np.int32) + offsets
    values = np.broadcast_to(np.reshape(weights, (-1, 1)), columns.shape).ravel()
    starts = np.arange(0, columns.size + 1, len(codes), dtype=np.int32)
    return scipy.sparse.csr_array((values, columns.ravel(), starts))


def factorise(matrix: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Cholesky factor, pivoted to leave out the redundant levels, and the levels kept."""
    scale = np.sqrt(counts)
    matrix /= scale * scale[:, None]
    root, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix.T, tol=REDUNDANT, lower=True)
    # LAPACK takes its first pivot however small it is.
    kept = order[: rank if matrix.diagonal().max() > REDUNDANT else 0] - 1
    return np.tril(root[: len(kept), : len(kept)]) * scale[kept, None], kept


def dummy_rank(codes: list[np.ndarray]) -> int:
    """The rank of the dummies of these effects, each coded from 0 without gaps.

    The rows are the edges of a graph on the levels of the two largest effects, whose rank is that
    of a spanning forest. Each other edge closes a cycle, and so gives an equation in the rest.
    """
    codes = sorted(codes, key=lambda code: -code.max())
    if len(codes) == 1:
        return int(codes[0].max()) + 1
    edges = dummies(codes[:2])
    size, (first, second) = edges.shape[1], edges.indices.reshape(-1, 2).T
    rows = np.unique(first.astype(np.int64) * size + second, return_index=True)[1]
    graph = scipy.sparse.csr_array((rows + 1, (first[rows], second[rows])), (size + 1, size + 1))
    roots = np.unique(csgraph.connected_components(graph, False)[1], return_index=True)[1][:-1]
    if len(codes) == 2:
        return size - len(roots)

    # Each level's effect, as a combination of the other levels', summed up its tree by doubling.
    stem = scipy.sparse.csr_array((np.ones(len(roots)), (0 * roots + size, roots)), graph.shape)
    parents = csgraph.breadth_first_order(graph + stem, size, directed=False)[1]
    parents[size], rest = size, dummies(codes[2:])
    links = (graph + graph.T)[np.arange(size + 1), parents]
    signs = np.where(np.arange(size + 1) <= first.max(), 1.0, -1.0) * (links > 0)
    paths = scipy.sparse.diags_array(signs) @ rest[links - 1]
    while (parents != size).any():
        paths, parents = paths + paths[parents], parents[parents]
    effects = np.repeat(range(len(codes) - 2), [code.max() + 1 for code in codes[2:]])
    return size - len(roots) + _rank(rest - paths[first] + paths[second], effects)


def _rank(equations: scipy.sparse.csr_array, effects: np.ndarray) -> int:
    """Of whole-number equations whose coefficients add up to zero within each effect."""
    equations.eliminate_zeros()
    # One with two terms says that two levels are equal.
    pairs = equations[np.diff(equations.indptr) == 2]
    count, merged = csgraph.connected_components(pairs.T @ pairs, False)
    if count < len(merged):
        effects = effects[np.unique(merged, return_index=True)[1]]
        return len(merged) - count + _rank(equations @ dummies([merged]), effects)
    gram = (equations.T @ equations).tocsr()
    parts, rank = csgraph.connected_components(gram, False)[1], 0
    for part in np.flatnonzero(np.bincount(parts) > 1):
        levels = np.flatnonzero(parts == part)
        block = gram[levels][:, levels]
        if len(levels) <= MAX_ELIMINATED:
            rank += len(factorise(block.toarray(), block.diagonal())[1])
        else:  # an upper bound
            rank += len(levels) - len(np.unique(effects[levels]))
    return rank
