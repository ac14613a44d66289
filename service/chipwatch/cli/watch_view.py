"""What `chipwatch watch` shows: a live panel on a terminal, and plain lines anywhere else."""

import asyncio
import time
from collections import deque

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from chipwatch.client import AsyncClient, AsyncSubscription
from chipwatch.protocol.results import Estimate, Event, Identified

_REFRESH_S = 0.2
_LINE_S = 1.0
_STALE_S = 3.0


class View:
    def __init__(self, session_id: str, estimate: Estimate, age_s: float | None, interval_s: float) -> None:
        self.session_id = session_id
        self.estimate = estimate
        self.events: deque[Event] = deque(maxlen=5)
        self.connected = True
        self._updated = time.monotonic() - (age_s or 0)
        self._stale_s = _STALE_S + interval_s

    def take(self, message: Estimate | Event) -> None:
        if isinstance(message, Event):
            self.events.append(message)
            return
        if message.index != self.estimate.index:
            self._updated = time.monotonic()
        self.estimate = message

    def staleness(self) -> str:
        if not self.connected:
            return "STALE: the service does not answer"
        stale = self.estimate.index and time.monotonic() - self._updated > self._stale_s
        return "STALE: no samples are arriving" if stale else ""

    def line(self) -> str:
        estimate = self.estimate
        parts = [f"{estimate.time_s:9.2f} s", f"{estimate.state:8}"]
        parts += [f"tool {estimate.tool_id}"] if estimate.tool_id else []
        parts += [f"{name} kc {_kc(result)}" for name, result in estimate.estimators.items()]
        if any(result.kc_std for result in estimate.estimators.values()):
            parts.append("(± two sigma)")
        if estimate.wear is not None:
            parts.append(f"wear: {estimate.wear.in_words()}")
        parts += [f"[{notice.code}]" for notice in estimate.warnings]
        return "  ".join([*parts, self.staleness()]).rstrip()

    def panel(self) -> Group:
        """Every string goes in as `Text`, so that none is read as markup."""
        estimate, counts = self.estimate, self.estimate.samples
        title = f"{self.session_id}  {estimate.state}  {estimate.time_s:.2f} s  "
        kinds = ("used", "skipped", "missing", "invalid")
        samples = ", ".join(f"{getattr(counts, kind)} {kind}" for kind in kinds)
        return Group(
            Text.assemble((title, "bold"), (self.staleness(), "bold red")),
            _table(estimate),
            *(Text(line) for line in _facts(estimate)),
            Text(f"Samples: {samples}", "dim"),
            *(Text(_plain(notice.message), "yellow") for notice in estimate.warnings),
            *(Text(_event_line(event), "bold") for event in self.events),
        )


async def follow(client: AsyncClient, session_id: str, as_json: bool) -> None:
    async with client:
        info = await client.session(session_id)
        view = View(session_id, info.estimate, info.last_sample_age_s, info.config.publish_interval_s)
        console = Console(highlight=False, markup=False, emoji=False)
        async with client.subscribe(session_id) as messages:
            if as_json:
                async for message in messages:
                    print(message.model_dump_json(), flush=True)
            elif console.is_terminal:
                await _as_panel(console, view, messages)
            else:
                await _as_lines(view, messages)
    Console(stderr=True, markup=False, highlight=False).print(f"Session {session_id} was deleted.")


async def _as_panel(console: Console, view: View, messages: AsyncSubscription) -> None:
    with Live(view.panel(), console=console, auto_refresh=False) as live:
        more = True
        while more:
            more, _ = await _take_for(_REFRESH_S, view, messages)
            live.update(view.panel(), refresh=True)


async def _as_lines(view: View, messages: AsyncSubscription) -> None:
    more, shown = True, view.line()
    print(shown, flush=True)
    while more:
        more, events = await _take_for(_LINE_S, view, messages)
        for event in events:
            print(_event_line(event), flush=True)
        if view.line() != shown:
            print(shown := view.line(), flush=True)


async def _take_for(seconds: float, view: View, messages: AsyncSubscription) -> tuple[bool, list[Event]]:
    """Returns whether more may come, and the new events."""
    events = []
    try:
        async with asyncio.timeout(seconds):
            async for message in messages:
                view.take(message)
                if isinstance(message, Event):
                    events.append(message)
    except TimeoutError:
        view.connected = messages.connected
        return True, events
    return False, events


def _table(estimate: Estimate) -> Table:
    names = list(
        dict.fromkeys(name for each in estimate.estimators.values() for name in each.coefficients or {})
    )
    table = Table("± 2σ (95 %)", box=None, pad_edge=False)
    for estimator in estimate.estimators:
        table.add_column(Text(estimator), justify="right")
    results = estimate.estimators.values()
    table.add_row(Text("kc, N/mm²"), *(Text(_kc(result)) for result in results), style="bold")
    for name in names:
        digits = 3 if name.startswith("m") else 1
        cells = [
            _value((each.coefficients or {}).get(name), (each.std or {}).get(name), digits)
            for each in results
        ]
        table.add_row(Text(name), *map(Text, cells))
    return table


def _facts(estimate: Estimate) -> list[str]:
    signal = [
        form.format(value)
        for form, value in (
            ("{:.1f} rpm", estimate.spindle_rpm),
            ("run-out {:.1f} µm", estimate.runout_um),
            ("R² {:.3f}", estimate.r2),
        )
        if value is not None
    ]
    lines = [f"Tool {estimate.tool_id}"] if estimate.tool_id else []
    lines += [", ".join(signal)] if signal else []
    if (wear := estimate.wear) is not None:
        left = None if wear.level == "alarm" else wear.time_to_limit
        rest = f", {left.seconds:.0f} s to the limit ({left.low_s:.0f} to {left.high_s:.0f})" if left else ""
        lines.append(f"Wear: {wear.in_words()} ({wear.level}){rest}")
    return lines


def _kc(result: Identified) -> str:
    return _value(result.kc, result.kc_std, 0)


def _value(value: float | None, std: float | None, digits: int) -> str:
    if value is None:
        return "-"
    return f"{value:.{digits}f}" + ("" if std is None else f" ± {2 * std:.{digits}f}")


def _event_line(event: Event) -> str:
    return _plain(f"{event.time_s:9.2f} s  {event.kind}: {event.message}")


def _plain(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
