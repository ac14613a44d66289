"""A bare WebSocket echo on the service's stack: FastAPI, uvicorn, the same protocol class and loop."""

import asyncio
import socket
from functools import partial

import uvicorn
from fastapi import FastAPI, WebSocket

from chipwatch.server.link import Link

app = FastAPI()


@app.websocket("/")
async def echo(websocket: WebSocket):
    link = Link.of(websocket)
    await websocket.accept()
    while messages := await link.messages(lambda _: False):
        link.write(message.data.decode() for message in messages)


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    print(listener.getsockname()[1], flush=True)
    config = uvicorn.Config(
        app, ws=partial(Link, timeout_s=60), ws_per_message_deflate=False, log_config=None
    )
    asyncio.run(uvicorn.Server(config).serve([listener]))
