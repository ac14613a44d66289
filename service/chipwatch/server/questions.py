"""What any node may ask of the node that computes a session, as JSON over the bus."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Literal

from pydantic import BaseModel

from chipwatch.errors import ChipwatchError, InputError
from chipwatch.protocol.commands import CutChange, PredictRequest, ToolChange

if TYPE_CHECKING:
    from chipwatch.session.pipeline import Pipeline


class Question(BaseModel):
    kind: Literal["status", "save", "unsaved_events", "profile", "predict", "command"]
    request: PredictRequest = PredictRequest()
    command: CutChange | ToolChange | None = None


def consult(pipeline: Pipeline, question: Question) -> str:
    """Answer `profile` or `predict`, which a restored checkpoint can do as well as a live session."""
    result = pipeline.profile() if question.kind == "profile" else pipeline.predict(question.request)
    return "null" if result is None else result.model_dump_json()


def wrap_error(error: ChipwatchError) -> str:
    """No JSON starts with an exclamation mark."""
    return "!" + json.dumps([isinstance(error, InputError), error.code, error.message])


def unwrap(answer: str) -> str:
    if answer.startswith("!"):
        is_input, code, message = json.loads(answer[1:])
        raise (InputError if is_input else ChipwatchError)(code, message)
    return answer
