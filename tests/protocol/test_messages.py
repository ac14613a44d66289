import json

import numpy as np
import pytest

from chipwatch.errors import InputError
from chipwatch.protocol import messages
from chipwatch.protocol.commands import CutChange, ToolChange
from chipwatch.protocol.frame import MAX_BLOCK_SAMPLES

GOOD = {"type": "samples", "index": 7, "fx": [1, 2], "fy": [3, 4]}


def decode(message, frame="machine"):
    return messages.decode_message(
        message if isinstance(message, str | bytes) else json.dumps(message), frame
    )


def test_the_order_of_the_keys_does_not_order_the_channels():
    block = decode({"angle_deg": [9], "fz": [3], "fr": [2], "ft": [1], "index": 7, "type": "samples"}, "edge")
    assert (block.index, block.frame) == (7, "edge")
    assert block.forces.tolist() == [[1], [2], [3]]
    assert block.angle_deg.tolist() == [9]


def test_null_nan_and_infinity_pass_on_to_be_counted():
    block = decode('{"type":"samples","index":0,"fx":[null,NaN,-Infinity,1e999,5],"fy":[0,0,0,0,0]}')
    assert np.isfinite(block.forces[0]).tolist() == [False, False, False, False, True]


def test_commands_and_flush_are_told_apart_by_their_type():
    assert decode({"type": "cut", "index": 5, "spindle_rpm": 900}) == CutChange(index=5, spindle_rpm=900)
    assert decode({"type": "tool_change"}) == ToolChange()
    assert decode({"type": "flush"}) == messages.Flush()


@pytest.mark.parametrize(
    ("message", "named"),
    [
        (GOOD | {"fy": [3]}, "fy: has 1 values"),
        (GOOD | {"angle_deg": [0, 1, 2]}, "angle_deg: has 3"),
        (GOOD | {"fy": None}, "fy: required"),
        (GOOD | {"ft": [1, 2]}, "ft: a session in the machine frame"),
        (GOOD | {"fx": [1, "2"]}, "fx.1"),
        (GOOD | {"fx": [True, 2]}, "fx.0"),
        (GOOD | {"fx": [[1], [2]]}, "fx.0"),
        (GOOD | {"index": -1}, "index"),
        (GOOD | {"index": 1.5}, "index"),
        (GOOD | {"index": 2**53 - 2}, "index"),
        (GOOD | {"Fz": [1, 2]}, "Fz: unknown key"),
        (GOOD | {"type": "sample"}, "type"),
        (GOOD | {"fx": [0] * (MAX_BLOCK_SAMPLES + 1)}, "fx: .*at most"),
        ({"fx": [1]}, "type"),
        ({"type": "cut", "feed_per_tooth_mm": -1}, "feed_per_tooth_mm"),
        ("{", "JSON"),
        ("[" * 10_000, "JSON"),
        (b'{"type": "\xff"}', "JSON"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_message_is_refused_by_the_name_of_its_field(message, named):
    with pytest.raises(InputError, match=named):
        decode(message)


def test_replies_have_the_documented_fields():
    assert json.loads(messages.ready(0)) == {"type": "ready", "next_index": 0}
    assert json.loads(messages.ack(100, 0)) == {"type": "ack", "next_index": 100, "durable_index": 0}
    refusal = json.loads(messages.refusal(InputError("bad", 'a "quote"\n' * 500), 3))
    assert refusal == {"type": "error", "code": "bad", "message": 'a "quote"\n' * 100, "message_number": 3}
