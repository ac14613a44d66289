"""Blocks that wait in the service for the one that completes the next estimate.

A trip to the worker costs about as much as computing 10 ms of signal, and so does waking up to a cold cache.
"""

import numpy as np

from chipwatch.config import SessionConfig
from chipwatch.protocol.block import Block

GATHER_S = 0.02  # of signal, at most: an event may lie among the samples that wait


class Gathering:
    """A block that waits is acknowledged, so only one that the session is certain to take may wait.

    That is one which directly follows a block that was taken, and has the same channels.
    """

    def __init__(self) -> None:
        self.next_index = 0  # the session's, once all that waits has been computed
        self._blocks: list[Block] = []
        self._last: Block | None = None
        self.room = 0  # a block of so many samples needs the worker

    def begin_after(self, taken: Block, next_index: int, config: SessionConfig) -> None:
        rate_hz = config.signal.sample_rate_hz
        interval = max(1, round(config.publish_interval_s * rate_hz))
        self._last, self.next_index = taken, next_index
        self.room = min(interval - next_index % interval, round(GATHER_S * rate_hz))

    def add(self, block: Block) -> bool:
        """False if it may not wait."""
        count = block.forces.shape[1]
        if self._last is None or not 0 < count < self.room or not continues(self._last, block):
            return False
        self._blocks.append(block)
        self._last = block
        self.room -= count
        self.next_index += count
        return True

    def take(self, block: Block | None = None) -> list[Block]:
        """All that waits and then `block`, merged if they can be. Nothing is added until `begin_after`."""
        waiting, self._blocks, self.room = self._blocks, [], 0
        if not waiting:
            return [] if block is None else [block]
        if block is None:
            return [merged(waiting)]
        return [merged([*waiting, block])] if continues(waiting[-1], block) else [merged(waiting), block]


def continues(last: Block, block: Block) -> bool:
    channels, count = last.forces.shape
    return (
        block.index == last.index + count
        and len(block.forces) == channels
        and (block.angle_deg is None) == (last.angle_deg is None)
        and block.frame == last.frame
    )


def merged(blocks: list[Block]) -> Block:
    """Of blocks that each continue the last."""
    first = blocks[0]
    if len(blocks) == 1:
        return first
    angles = [block.angle_deg for block in blocks if block.angle_deg is not None]
    forces = np.concatenate([block.forces for block in blocks], axis=1)
    return Block(first.index, forces, np.concatenate(angles) if angles else None, first.frame)
