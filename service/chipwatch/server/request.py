"""What any node may ask of the node that computes a session, as JSON over the bus."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Literal

from pydantic import BaseModel, Field

from chipwatch.errors import ChipwatchError, InputError
from chipwatch.protocol.commands import Command, PredictRequest

if TYPE_CHECKING:
    from chipwatch.session.pipeline import Pipeline


class Request(BaseModel, serialize_by_alias=True):
    kind: Literal[
        "status", "save", "unsaved_events", "signal", "profile", "predict", "lives", "command", "correct"
    ]
    conditions: PredictRequest = Field(PredictRequest(), alias="request")
    seconds: float | None = None
    command: Command | None = None
    patch: str | None = None  # JSON


def consult(pipeline: Pipeline, request: Request) -> str:
    """Answer `profile` or `predict`, which a restored checkpoint can do as well as a live session."""
    if request.kind == "lives":
        return pipeline.lives.model_dump_json()
    result = pipeline.profile() if request.kind == "profile" else pipeline.predict(request.conditions)
    return "null" if result is None else result.model_dump_json()


def wrap_error(error: ChipwatchError) -> str:
    """No JSON starts with an exclamation mark."""
    return "!" + json.dumps([isinstance(error, InputError), error.code, error.message])


def unwrap(answer: str) -> str:
    if answer.startswith("!"):
        is_input, code, message = json.loads(answer[1:])
        raise (InputError if is_input else ChipwatchError)(code, message)
    return answer
