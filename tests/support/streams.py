"""Streams for the service's tests: sending them, and reading back what became of them."""

import json
import secrets
import socket
from contextlib import contextmanager

from websockets.client import ClientProtocol
from websockets.sync.client import connect
from websockets.uri import parse_uri

from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import CutChange

PATIENCE_S = 60


def new_session(client, config):
    """Create a session under an id that no other test uses."""
    return client.create_session(f"test-{secrets.token_hex(6)}", config).id


def send(producer, messages):
    for message in messages:
        if isinstance(message, Block):
            producer.send(*message.forces, angle_deg=message.angle_deg, index=message.index)
        else:
            change = producer.change_cut if isinstance(message, CutChange) else producer.change_tool
            change(**message.model_dump(exclude={"type"}, exclude_none=True))


def stream(client, session_id, messages):
    with client.producer(session_id, wait_when_full=True) as producer:
        send(producer, messages)


def outcome(client, session_id):
    """The current estimate, the history and the events, in a form that compares bit for bit.

    Only the time of day is left out.
    """
    return {
        "estimate": client.coefficients(session_id).model_dump_json(exclude={"at"}),
        "history": [estimate.model_dump_json(exclude={"at"}) for estimate in client.history(session_id)],
        "events": [event.model_dump_json(exclude={"at"}) for event in client.events(session_id)],
    }


def as_json(block):
    names = ("fx", "fy", "fz") if block.frame == "machine" else ("ft", "fr", "fz")
    message = {
        "type": "samples",
        "index": block.index,
        **dict(zip(names, block.forces.tolist(), strict=False)),
    }
    if block.angle_deg is not None:
        message["angle_deg"] = block.angle_deg.tolist()
    return json.dumps(message)


def open_socket(service, path, **options):
    """A WebSocket without any of the client's help."""
    return connect(service.ws(path), proxy=None, open_timeout=PATIENCE_S, **{"max_queue": None} | options)


def receive(websocket):
    return json.loads(websocket.recv(PATIENCE_S))


@contextmanager
def raw_producer(service, session_id, query=""):
    with open_socket(service, f"/v1/sessions/{session_id}/samples{query}") as websocket:
        assert receive(websocket)["type"] == "ready"
        yield websocket


class Mute:
    """A client that completes the handshake, and then reads and answers nothing unless told to."""

    def __init__(self, service, path):
        self.socket = socket.socket()
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**14)
        self.socket.settimeout(PATIENCE_S)
        self.socket.connect(("127.0.0.1", service.port))
        self._protocol = ClientProtocol(parse_uri(service.ws(path)))
        self._protocol.send_request(self._protocol.connect())
        self.socket.sendall(b"".join(self._protocol.data_to_send()))
        self._frames = []
        assert self._next().status_code == 101

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def receive(self):
        while (frame := self._next()).opcode != 1:
            pass
        return json.loads(bytes(frame.data))

    def _next(self):
        while not self._frames:
            data = self.socket.recv(2**14)
            assert data, "the service closed the connection"
            self._protocol.receive_data(data)
            self._frames = self._protocol.events_received()
        return self._frames.pop(0)
