import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.client.outbox import FRAME_SAMPLES, Outbox, block_entries, command_entry
from chipwatch.errors import InputError
from chipwatch.protocol.commands import ToolChange
from chipwatch.protocol.frame import decode_frame


def test_a_long_block_is_split_and_copied():
    fx = np.arange(FRAME_SAMPLES + 5, dtype=np.float32)
    entries = list(block_entries(7, fx, -fx, None, fx))
    fx[:] = 0
    blocks = [decode_frame(entry.payload, "machine") for entry in entries]
    assert [(block.index, len(block)) for block in blocks] == [(7, FRAME_SAMPLES), (FRAME_SAMPLES + 7, 5)]
    assert blocks[1].forces[1].tolist() == [-FRAME_SAMPLES - offset for offset in range(5)]


@pytest.mark.parametrize("values", [[1, None], (1, float("nan")), np.array([1, 1e300])])
def test_a_value_that_is_no_force_is_sent_as_an_invalid_one(values):
    (entry,) = block_entries(0, values, np.array([3, 4], np.int16), None, None)
    assert np.isfinite(decode_frame(entry.payload, "machine").forces).tolist() == [
        [True, False],
        [True, True],
    ]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((0, [1, 2], [1], None, None), "fy: has 1"),
        ((0, [1], [1], None, [1, 2]), "angle_deg: has 2"),
        ((0, [[1], [2]], [1, 2], None, None), "fx: must have one dimension"),
        ((0, [1], [1], ["a"], None), "fz: must be real"),
        ((0, [1], None, None, None), "fy"),
        ((-1, [1], [1], None, None), "index"),
    ],
)
def test_a_bad_block_is_refused_by_the_name_of_its_channel(arguments, named):
    with pytest.raises(InputError, match=named):
        next(block_entries(*arguments))


class ModelService:
    """Keeps the order of what it has applied, and forgets what it has not saved when it crashes."""

    def __init__(self):
        self.applied, self.saved, self.inbox = [], [], []

    def step(self, outbox):
        entry = self.inbox.pop(0)
        if entry.kind == "flush":
            self.saved = list(self.applied)
            outbox.flushed(self.durable_index, True)
            return
        if entry not in self.applied:
            self.applied.append(entry)
        if entry.kind == "block":
            outbox.acknowledged(self.durable_index)

    @property
    def durable_index(self):
        return max((entry.safe_at for entry in self.saved if entry.kind == "block"), default=0)


ACTIONS = ["block", "command", "flush", "send", "send", "step", "step", "save", "disconnect", "crash"]


@given(st.lists(st.sampled_from(ACTIONS), min_size=60, max_size=200))
def test_whatever_fails_when_everything_arrives_once_and_in_order(actions):
    outbox, service, made, index = Outbox(), ModelService(), [], 0
    for action in [*actions, "flush", *["send", "step"] * (len(actions) + 1)]:
        if action == "block":
            made += block_entries(index, [0], [0], None, None)
            outbox.add(made[-1])
            index += 1
        elif action == "command":
            made.append(command_entry(ToolChange(index=index), index))
            outbox.add(made[-1])
        elif action == "flush":
            outbox.add_flush()
        elif action == "send" and outbox.unsent:
            service.inbox.append(outbox.next_to_send())
        elif action == "step" and service.inbox:
            service.step(outbox)
        elif action == "save":
            service.saved = list(service.applied)
        elif action in ("disconnect", "crash"):
            outbox.rewind()
            service.inbox.clear()
            if action == "crash":
                service.applied = list(service.saved)
    assert service.saved == made
    assert (outbox.size, outbox.undurable_size, outbox.flushes) == (0, 0, 0)


def test_an_overflow_drops_blocks_and_keeps_commands():
    outbox = Outbox()
    for entry in [command_entry(ToolChange(index=0), 0), *block_entries(0, [0], [0], None, None)]:
        outbox.add(entry)
    assert outbox.drop_oldest_block(outbox.unsent).kind == "block"
    assert outbox.drop_oldest_block(outbox.unsent) is None
    assert [json.loads(entry.payload) for entry in outbox.unsent] == [{"type": "tool_change", "index": 0}]


def test_a_command_that_is_too_late_only_because_it_was_resent_is_no_error():
    outbox = Outbox()
    for index in (100, 99):
        outbox.add(command_entry(ToolChange(index=index), position=100))
        outbox.next_to_send()
    assert [outbox.refused(number, too_late=True) for number in (1, 2)] == [False, True]
    assert [json.loads(entry.payload)["index"] for entry in outbox.undurable] == [100]
