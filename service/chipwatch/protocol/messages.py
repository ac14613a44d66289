"""The JSON messages of the producer's socket."""

from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from chipwatch.config import Frame, Strict
from chipwatch.errors import ChipwatchError, InputError, describe
from chipwatch.protocol.block import MAX_INDEX, Block
from chipwatch.protocol.commands import Command, CutChange, Index, ToolChange
from chipwatch.protocol.frame import MAX_BLOCK_SAMPLES

_MAX_ERROR_CHARACTERS = 1000  # an unknown key is quoted, and may be as long as the message
_PLANE: dict[Frame, tuple[str, str]] = {"machine": ("fx", "fy"), "edge": ("ft", "fr")}

Channel = Annotated[
    list[Annotated[float, Field(strict=True)] | None], Field(max_length=MAX_BLOCK_SAMPLES, fail_fast=True)
]


class Samples(BaseModel):
    """A block. null, NaN and infinity are accepted here, and counted as invalid samples later."""

    model_config = ConfigDict(extra="forbid")

    type: Literal["samples"]
    index: Index
    fx: Channel | None = None
    fy: Channel | None = None
    ft: Channel | None = None
    fr: Channel | None = None
    fz: Channel | None = None
    angle_deg: Channel | None = None


class Flush(Strict):
    """Asks for a checkpoint now."""

    type: Literal["flush"] = "flush"


class Problem(BaseModel):
    """A refusal, over REST or on a socket."""

    type: Literal["error"] = "error"
    code: str = Field(description="Stable, for programs")
    message: str = Field(description="For people; names the field at fault")


_INCOMING: TypeAdapter[Samples | Command | Flush] = TypeAdapter(
    Annotated[Samples | CutChange | ToolChange | Flush, Field(discriminator="type")]
)


def decode_message(text: str | bytes, frame: Frame) -> Block | Command | Flush:
    """What a producer's text message says to a session in `frame`."""
    try:
        message = _INCOMING.validate_json(text)
    except ValidationError as error:
        raise InputError("invalid_message", describe(error)) from None
    return _block(message, frame) if isinstance(message, Samples) else message


def _block(message: Samples, frame: Frame) -> Block:
    first, second = _PLANE[frame]
    channels = {name: values for name, values in message if isinstance(values, list)}
    for name in channels:
        if name not in (first, second, "fz", "angle_deg"):
            raise InputError(
                "wrong_frame", f"{name}: a session in the {frame} frame takes {first} and {second}"
            )
    for name in (first, second):
        if name not in channels:
            raise InputError("invalid_message", f"{name}: required in the {frame} frame")
    count = len(channels[first])
    for name, values in channels.items():
        if len(values) != count:
            raise InputError("invalid_message", f"{name}: has {len(values)} values, but {first} has {count}")
    if message.index + count > MAX_INDEX:
        raise InputError("invalid_message", f"index: the block ends beyond {MAX_INDEX}")
    angle = channels.pop("angle_deg", None)
    forces = np.array(list(channels.values()), dtype=np.float64)  # None becomes NaN
    return Block(message.index, forces, None if angle is None else np.array(angle, dtype=np.float64), frame)


def ready(next_index: int, offset: int = 0) -> str:
    return f'{{"type":"ready","next_index":{next_index}{_ending(offset)}'


def ack(next_index: int, durable_index: int, offset: int = 0) -> str:
    return f'{{"type":"ack","next_index":{next_index},"durable_index":{durable_index}{_ending(offset)}'


def flushed(next_index: int, durable_index: int, durable: bool, offset: int = 0) -> str:
    position = f'"next_index":{next_index},"durable_index":{durable_index}'
    return f'{{"type":"flushed",{position},"durable":{"true" if durable else "false"}{_ending(offset)}'


def _ending(offset: int) -> str:
    """The indices of these messages are the sender's. The session's lie `offset` above them."""
    return f',"index_offset":{offset}}}' if offset else "}"


def refusal(error: ChipwatchError, message_number: int | None = None) -> str:
    """`message_number` counts a connection's messages from 1; without it, the connection is ending."""
    text = Problem(code=error.code, message=error.message[:_MAX_ERROR_CHARACTERS]).model_dump_json()
    return text if message_number is None else f'{text[:-1]},"message_number":{message_number}}}'
