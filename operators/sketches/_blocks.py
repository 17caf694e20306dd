"""One array cut into a block for each group, so that a kernel can grow a group's hash table without allocating.

A group that outgrows its block claims a new one at the end. When the end is reached the kernel returns, and
`with_room` moves the blocks that are still in use to a larger array.
"""

from typing import NamedTuple

import numpy as np

from operators._arrays import Hashes, Ints, grown
from operators._kernel import inline, kernel

EMPTY = 2**63 - 1
"""A free cell. It sorts after every short hash."""
NO_ROOM = -1


class Blocks(NamedTuple):
    cells: Ints
    """The first is always EMPTY. A group without a block points at it."""
    starts: Ints
    sizes: Ints
    marks: Ints
    """Where the unclaimed cells begin, and how many of them the last failed claim wanted."""


_END, _WANTED = 0, 1


def short_hashes(hashes: Hashes) -> Ints:
    """The top 63 bits, which fit a signed integer."""
    return (hashes >> np.uint64(1)).view(np.int64)


def no_blocks() -> Blocks:
    return Blocks(np.array([EMPTY]), np.zeros(0, np.int64), np.zeros(0, np.int64), np.array([1, 0]))


def with_groups(blocks: Blocks, group_count: int) -> Blocks:
    return blocks._replace(starts=grown(blocks.starts, group_count), sizes=grown(blocks.sizes, group_count))


def with_room(blocks: Blocks, largest_block: int) -> Blocks:
    """The same blocks end to end, with room for the claim that failed and about as much again."""
    wanted = int(blocks.marks[_WANTED])
    length = min(2 * (int(blocks.sizes.sum()) + wanted), len(blocks.sizes) * largest_block + wanted)
    cells = np.empty(1 + length, np.int64)
    _move(blocks, cells)
    return blocks._replace(cells=cells)


@inline
def spare(blocks: Blocks, size: int) -> int:
    """Where `size` unclaimed cells begin, or NO_ROOM."""
    if blocks.marks[_END] + size > len(blocks.cells):
        blocks.marks[_WANTED] = size
        return NO_ROOM
    start: int = blocks.marks[_END]
    return start


@inline
def claim(blocks: Blocks, group: int, size: int) -> bool:
    """Give the group an empty block, if there is room. Its old one can be read until the kernel returns."""
    start = spare(blocks, size)
    if start == NO_ROOM:
        return False
    blocks.starts[group], blocks.sizes[group], blocks.marks[_END] = start, size, start + size
    clear(blocks.cells[start : start + size])
    return True


@inline
def block_of(blocks: Blocks, group: int) -> slice:
    return slice(blocks.starts[group], blocks.starts[group] + blocks.sizes[group])


@inline
def clear(cells: Ints) -> None:
    for at in range(len(cells)):
        cells[at] = EMPTY


@inline
def copy(source: Ints, target: Ints) -> None:
    for at in range(len(source)):
        target[at] = source[at]


@kernel
def _move(blocks: Blocks, cells: Ints) -> None:
    cells[0], end = EMPTY, 1
    for group in range(len(blocks.starts)):
        copy(blocks.cells[block_of(blocks, group)], cells[end:])
        blocks.starts[group] = end if blocks.sizes[group] else 0
        end += blocks.sizes[group]
    blocks.marks[_END], blocks.marks[_WANTED] = end, 0
