"""How many parameters a set of dummy variables really has."""

import itertools

import numpy as np
import scipy.linalg
import scipy.sparse

REDUNDANT = 1e-11
# With three effects or more, the count is exact up to this many levels beside the largest effect.
MAX_EXACT = 2000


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

    Where that is too dear it is an upper bound, which counts the redundancies between pairs.
    """
    effects: list[np.ndarray] = []
    for code in sorted(codes, key=lambda code: -code.max()):
        if not any(is_nested(finer, code) for finer in effects):
            effects.append(code)
    levels = [int(code.max()) + 1 for code in effects]
    if len(effects) > 2 and sum(levels[1:]) <= MAX_EXACT:
        rest = dummies(effects[1:])
        links = rest.T @ dummies(effects[:1], np.bincount(effects[0])[effects[0]] ** -0.5)
        gram = (rest.T @ rest).toarray()
        return levels[0] + len(factorise(gram - links @ links.T, gram.diagonal())[1])
    shared = [0] * len(effects)
    for i, j in itertools.combinations(range(len(effects)), 2):
        shared[j] = max(shared[j], _components(effects[i], effects[j]))
    return sum(levels) - sum(shared)


def is_nested(codes: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each label of `codes` lies within one label of `outer`."""
    home = np.zeros(codes.max() + 1, outer.dtype)
    home[codes] = outer
    return bool((home[codes] == outer).all())


def without_singletons(codes: list[np.ndarray]) -> np.ndarray:
    """The rows that are left once none is alone with its label, in any effect."""
    rows = np.arange(len(codes[0]))
    while True:
        shared = np.all([np.bincount(code)[code] > 1 for code in codes], axis=0)
        if shared.all():
            return rows
        rows, codes = rows[shared], [code[shared] for code in codes]


def _components(first: np.ndarray, second: np.ndarray) -> int:
    """The number of sets of rows that no label of either effect links."""
    from scipy.sparse.csgraph import connected_components

    # Each row links its second label to that of one row with the same first label.
    home, size = np.zeros(first.max() + 1, second.dtype), int(second.max()) + 1
    home[first] = second
    moves = np.flatnonzero(home[first] != second)
    edges = np.ones(len(moves), bool), (home[first[moves]], second[moves])
    return connected_components(scipy.sparse.coo_array(edges, (size, size)), directed=False)[0]
