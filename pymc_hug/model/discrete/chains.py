"""Recognising a Markov chain from which terms each entry of a variable is in."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from pymc_hug.compiler.ir.sparsity import Dependence
from pymc_hug.kernels.sweeper import Chain


def chain_of(patterns: Sequence[tuple[int, Dependence]], own: slice) -> Chain | None:
    """An order in which each term has only an entry and the one before it, if there is any.

    `patterns` has the size and the dependence of each tensor of terms, and the entries are `own`.
    Several chains follow one another, with no term between. One must have three entries or more.
    """
    blocks = []
    for size, each in patterns:
        in_all = np.isin(np.arange(own.start, own.stop), each.common)
        if in_all.sum() > 2:
            return None
        block = sparse.csr_array(np.ones((size, 1), bool)) @ sparse.csr_array(in_all[None])
        blocks.append(block if each.local is None else block + each.local[:, own])
    incidence = sparse.csr_array(sparse.vstack(blocks))
    counts = np.diff(incidence.indptr)
    if counts.max(initial=0) != 2:
        return None
    n = incidence.shape[1]
    pairs = incidence[counts == 2].indices.reshape(-1, 2)
    links = sparse.csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), (n, n))
    if np.bincount(connected_components(links, directed=False)[1]).max() < 3:
        return None
    # This order walks each path from one of its ends.
    natural = (np.ptp(pairs, axis=1) == 1).all()
    order = np.arange(n) if natural else reverse_cuthill_mckee(links + links.T, True).astype(int)
    position = np.argsort(order)
    if (np.ptp(position[pairs], axis=1) != 1).any():
        return None
    steps = np.full(counts.size, -1)
    np.maximum.at(steps, np.repeat(np.arange(counts.size), counts), position[incidence.indices])
    return Chain(order, steps, counts == 2)
