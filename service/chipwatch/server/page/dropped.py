"""Takes a file that was dropped on the page, and has another process read it.

So a file that is slow, large or damaged holds up no live session, and the service loads no compiler.
"""

import asyncio
import json
import logging
import os
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field, Json
from starlette.requests import ClientDisconnect

from chipwatch.config import Strict
from chipwatch.errors import ChipwatchError, InputError

log = logging.getLogger(__name__)

PATH = "/v1/page/recording"
MAX_BYTES = 100 * 10**6
MAX_MEMORY_BYTES = 2 * 2**30
"""Of the process that reads it. A small archive can unpack to any size."""
TIMEOUT_S = 300


class Choice(Strict):
    x: str | None = None
    y: str | None = None
    z: str | None = None
    sheet: str | None = None
    from_s: float | None = None
    to_s: float | None = None


class Question(Strict):
    name: str = Field(max_length=1000)
    config: dict[str, Any] | None = None
    choice: Choice = Choice()


def router() -> APIRouter:
    routes, working = APIRouter(include_in_schema=False), asyncio.Lock()

    @routes.post(PATH)
    async def read_recording(request: Request, question: Annotated[Json[Question], Query()]) -> Response:
        """The body is the file. Without a configuration, the answer tells what it holds."""
        if int(request.headers.get("content-length") or 0) > MAX_BYTES:
            raise _too_large()
        try:
            async with asyncio.timeout(TIMEOUT_S), working:  # one at a time, and the others wait their turn
                with tempfile.TemporaryDirectory(prefix="chipwatch-") as folder:
                    file = Path(folder, _safe(question.name))
                    await _save(request, file)
                    reply = await _read(request, file, question)
        except TimeoutError:
            message = f"the file was not read within {TIMEOUT_S // 60} minutes. Use `chipwatch identify`."
            raise InputError("too_slow", message) from None
        except OSError as error:
            message = f"the service cannot keep the file for reading ({error.strerror or error})"
            raise ChipwatchError("storage_failed", message) from None
        except ClientDisconnect:
            return Response(status_code=400)
        if "error" in reply:
            raise InputError(reply["error"]["code"], reply["error"]["message"])
        return Response(json.dumps(reply["answer"]), media_type="application/json")

    return routes


def _too_large() -> ChipwatchError:
    message = f"the page takes files of up to {MAX_BYTES // 10**6} MB. `chipwatch identify` takes any size."
    return ChipwatchError("too_large", message)


def _safe(name: str) -> str:
    """The name shows in messages, and its ending can tell the format."""
    return re.sub(r"[^\w .,()+=-]", "_", name)[-60:].strip(" .") or "recording"


async def _save(request: Request, file: Path) -> None:
    size = 0
    with file.open("wb") as stream:
        async for chunk in request.stream():
            if (size := size + len(chunk)) > MAX_BYTES:
                raise _too_large()
            await asyncio.to_thread(stream.write, chunk)


async def _read(request: Request, file: Path, question: Question) -> dict[str, Any]:
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "chipwatch.analysis.for_page"),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        cwd=file.parent,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        creationflags=getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0),
    )
    _restrain(process.pid)
    asked = json.dumps(question.model_dump() | {"file": file.name}).encode()
    done, gone = asyncio.create_task(process.communicate(asked)), asyncio.create_task(request.receive())  # type: ignore[arg-type,var-annotated]
    try:
        await asyncio.wait([done, gone], return_when=asyncio.FIRST_COMPLETED)
        if not done.done():
            raise ClientDisconnect
    finally:
        gone.cancel()
        with suppress(ProcessLookupError):
            process.kill()
        output, complaints = await asyncio.shield(done)
    if process.returncode:
        log.warning("Reading a dropped file failed: %s", complaints.decode(errors="replace")[-2000:])
        message = f"{file.name} could not be read: it is damaged, or needs more memory than the page allows."
        raise InputError("invalid_file", message)
    reply: dict[str, Any] = json.loads(output)
    return reply


def _restrain(pid: int) -> None:
    """Live sessions come first."""
    with suppress(OSError):
        if sys.platform != "win32":
            os.setpriority(os.PRIO_PROCESS, pid, min(os.getpriority(os.PRIO_PROCESS, 0) + 10, 19))
        if sys.platform == "linux":
            import resource

            resource.prlimit(pid, resource.RLIMIT_DATA, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))
