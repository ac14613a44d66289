"""An MTConnect agent: /probe, /current, and then /sample from where the last answer ended."""

import logging
import time
from collections.abc import Generator
from contextlib import closing
from urllib.parse import quote

from chipwatch.acquisition.controls.control import POLL_S, TIMEOUT_S, Reading
from chipwatch.acquisition.controls.mtconnect_documents import (
    MAX_BYTES,
    AgentError,
    DeviceItems,
    read_devices,
    read_streams,
)
from chipwatch.acquisition.link import Http, LinkError
from chipwatch.acquisition.settings import ControlSettings

log = logging.getLogger(__name__)


class MtConnect:
    def __init__(self, url: str, settings: ControlSettings) -> None:
        self._url = url.rstrip("/").removesuffix("/probe").removesuffix("/current")
        self._settings = settings
        self.name = f"MTConnect {self._url}"

    def polls(self) -> Generator[list[Reading], None, None]:
        with closing(Http(self._url, TIMEOUT_S, MAX_BYTES)) as http:
            while True:
                device = read_devices(_get(http, "/probe"), self._settings)
                why = yield from self._follow(http, device)
                log.info("%s %s, and is read afresh.", self.name, why)
                time.sleep(POLL_S)

    def _follow(self, http: Http, device: DeviceItems) -> Generator[list[Reading], None, str]:
        """Ends with the reason why the sequence broke."""
        prefix = f"/{quote(device.name, safe='')}"
        if self._url.endswith(prefix):
            prefix = ""
        first = last = read_streams(_get(http, f"{prefix}/current"), device)
        while last.instance == first.instance:
            yield last.readings
            time.sleep(POLL_S / 10 if last.more else POLL_S)
            try:
                last = read_streams(_get(http, f"{prefix}/sample?from={last.next_sequence}"), device)
            except AgentError as error:
                if error.error_code != "OUT_OF_RANGE":
                    raise
                return "no longer has the next values"
        return "has restarted"


def _get(http: Http, path: str) -> bytes:
    """An error document comes with any status, by the agent's version."""
    status, body = http.ask("GET", path)
    if status != 200 and b"MTConnectError" not in body:
        raise LinkError(f"it answered {path} with HTTP {status}")
    return body
