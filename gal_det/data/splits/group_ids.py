"""The column that says which samples of a set are related. A set has none until it is grouped."""

import numpy as np

GroupIds = np.ndarray | None


def groups_at(ids: GroupIds, indices: np.ndarray) -> GroupIds:
    return None if ids is None else ids[indices]


def joined_groups(first: GroupIds, second: GroupIds) -> GroupIds:
    return None if first is None or second is None else np.concatenate([first, second])


def numbered(ids: GroupIds, samples: int) -> np.ndarray:
    """Number the groups from 0, in the order in which they first occur. Without ids, each sample is
    its own group."""
    if ids is None:
        return np.arange(samples)
    _, firsts, groups = np.unique(ids, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[groups]


def shuffled_by_group(ids: GroupIds, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples in a fixed random order in which each group's stay together, and the
    group at each place of that order, counting up."""
    groups = numbered(ids, samples)
    turns = np.argsort(np.random.default_rng(0).permutation(groups.max(initial=-1) + 1))[groups]
    order = np.argsort(turns, kind="stable")
    return order, turns[order]
