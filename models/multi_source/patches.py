"""Vecchia's blocks and their neighbours, chosen from coarse to fine."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..geo.blocks import bisect
from ..ops.linalg.simd import TILE
from ..ops.vecchia_normal import BATCH
from .sites import Sites

_GROWTH = 4  # of the number of sites, from one level to the next


class Block(NamedTuple):
    """Some sites, and the earlier ones that they are conditioned on."""

    own: np.ndarray
    given: np.ndarray


def choose_blocks(sites: Sites, neighbours: int) -> list[Block]:
    """Every site in one block. Each level fills in the coarser ones, in compact blocks."""
    x, sizes = sites.x / sites.scale, np.diff(sites.starts)
    rank = np.arange(len(x)) - np.repeat(sites.starts[:-1], sizes)
    # Families on different points fill one another's gaps, so each needs fewer neighbours.
    crowd = sizes.sum() / sizes.max()
    each = _whole_tiles(neighbours / crowd ** (1 / 3))
    size = _whole_tiles(neighbours / 2 / crowd ** (1 / 3))
    done = each + size
    blocks = [Block(np.flatnonzero(rank < done), np.arange(0))]
    turn = np.where(rank < done, 0, len(x))  # the number of each site's block
    while done < sizes.max():
        reach = done * _GROWTH
        level = np.flatnonzero((rank >= done) & (rank < reach))
        codes = bisect(x[level], -(-(min(reach, sizes.max()) - done) // size))
        turn[level] = len(blocks) + codes
        groups = np.split(
            level[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1]
        )
        centres = np.array([x[group].mean(0) for group in groups])
        candidates = [
            (nearest(x, family[:done], centres, 2 * each),
             nearest(x, family[done:reach], centres, 3 * (each + size)))
            for family in sites.families
        ]  # fmt: skip
        for i, own in enumerate(groups):
            given = []
            for coarser, alongside in candidates:
                earlier = np.r_[coarser[i], alongside[i][turn[alongside[i]] < len(blocks)]]
                distance = cdist(x[earlier], x[own]).min(1)
                given.append(earlier[np.argsort(distance, kind="stable")[:each]])
            blocks.append(Block(own, np.concatenate(given)))
        done = reach
    return blocks


def nearest(x: np.ndarray, among: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
    """For each centre, the ``count`` nearest of some rows of x, or all if there are fewer."""
    if len(among) <= count:
        return np.broadcast_to(among, (len(centres), len(among)))
    return among[KDTree(x[among]).query(centres, count)[1].reshape(len(centres), count)]


def signed_patches(blocks: list[Block]) -> list[tuple[np.ndarray, int]]:
    """Sets of sites whose log-densities, with their signs, add up to the approximation."""
    joint = [(np.sort(np.r_[block.given, block.own]), 1) for block in blocks]
    return joint + [(np.sort(block.given), -1) for block in blocks if len(block.given)]


def pack(
    sites: Sites, patches: list[tuple[np.ndarray, int]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``members``, ``edges`` and ``signs`` of `vecchia_normal`. Alike patches share a batch."""
    cuts = np.array([np.searchsorted(patch, sites.starts) for patch, _ in patches])
    widths = -(-np.diff(cuts) // TILE) * TILE
    order = np.lexsort(widths.T)
    firsts = np.arange(0, len(order), BATCH)
    widths = np.maximum.reduceat(widths[order], firsts)
    ends = np.cumsum(widths).reshape(widths.shape)
    edges = np.c_[ends[:, 0] - widths[:, 0], ends]
    members, signs = np.full((ends[-1, -1], BATCH), -1), np.zeros((len(firsts), BATCH))
    for place, index in enumerate(order):
        batch, lane = divmod(place, BATCH)
        patch, signs[batch, lane] = patches[index]
        for first, part in zip(edges[batch], np.split(patch, cuts[index, 1:-1]), strict=False):
            members[first : first + len(part), lane] = part
    return members, edges, signs


def _whole_tiles(count: float) -> int:
    return max(round(count / TILE), 1) * TILE
