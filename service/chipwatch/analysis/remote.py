"""A session in a running service, as `run` drives it."""

from itertools import islice

from chipwatch.analysis.outcome import MAX_EVENTS
from chipwatch.client import Client, Producer
from chipwatch.protocol.block import Block
from chipwatch.protocol.results import Estimate, Event


class RemoteSession:
    def __init__(self, client: Client, session_id: str, producer: Producer) -> None:
        self._client = client
        self._id = session_id
        self._producer = producer

    def push(self, block: Block) -> None:
        self._producer.send(*block.forces, angle_deg=block.angle_deg, index=block.index)

    def estimate(self) -> Estimate:
        self._producer.flush()
        return self._client.coefficients(self._id)

    def finish(self) -> list[Event]:
        self._producer.flush()
        return list(islice(self._client.events(self._id), MAX_EVENTS))
