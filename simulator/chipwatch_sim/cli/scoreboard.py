"""A line for each second of signal: what the service says, and what is true."""

from typing import Literal

import typer

from chipwatch.client import Client, ServiceError
from chipwatch.protocol.results import Estimate
from chipwatch_sim.coefficients import specific_force
from chipwatch_sim.record import Record

ROW = "{:>7}  {:<8}  {:>12}  {:>7}  {:>7}  {:>7}  {:>7}  {:>7}  {:>7}  {:>8}"
HEADER = ROW.format(
    "time", "state", "kc, N/mm2", "true kc", "error", "kc wear", "true", "radial", "true", "to alarm"
)


class Scoreboard:
    def __init__(self, client: Client, session: str) -> None:
        self._client = client
        self._session = session
        self._newest: Record | None = None
        self._shown = 0  # the index of the last line
        self._events = 0
        self._warnings: set[str] = set()

    def is_due(self, sent: Record) -> bool:
        """Note the newest samples, and tell whether they complete another second."""
        self._newest = sent
        rate = sent.scenario.sample_rate_hz
        return (sent.index + len(sent)) // rate > self._shown // rate

    def finish(self) -> None:
        if self._newest is not None and self._newest.index + len(self._newest) > self._shown:
            self.show()

    def show(self) -> None:
        """Call once the service has acknowledged the newest samples."""
        assert self._newest is not None
        try:
            estimate = self._client.coefficients(self._session)
            events = list(self._client.events(self._session, after=self._events))
        except ServiceError as error:
            if error.transient:  # the producer outlives a restart of the service, and so must we
                return
            raise
        if not self._shown:
            typer.echo(HEADER)
        self._shown = self._newest.index + len(self._newest)
        for event in events:
            typer.echo(f"{event.time_s:5.1f} s  {event.kind}: {event.message}")
            self._events = event.seq
        typer.echo(line(estimate, self._newest))
        for warning in estimate.warnings:
            if warning.code not in self._warnings:
                typer.echo(f"{'':9}{warning.code}: {warning.message}")
        self._warnings = {warning.code for warning in estimate.warnings}


def line(estimate: Estimate, truth: Record) -> str:
    """The lead's estimate against the truth of the record's last sample."""
    lead, wear = estimate.estimators[estimate.lead], estimate.wear
    chip_mm = truth.reference_chip_mm[-1] if wear is None else wear.baseline_chip_mm
    now = {name: values[-1] for name, values in truth.coefficients.items()}
    true_kc = float(specific_force(now, "t", estimate.reference_chip_mm))

    def true_wear(axis: Literal["t", "r"]) -> str:
        worn, sharp = (
            specific_force(each, axis, chip_mm) for each in (now, truth.scenario.sharp_coefficients)
        )
        return f"{100 * (worn / sharp - 1):+z.0f} %" if sharp else "-"

    spread = "" if lead.kc_std is None else f" +-{lead.kc_std:4.0f}"
    return ROW.format(
        f"{estimate.time_s:.1f} s",
        estimate.state,
        "-" if lead.kc is None else f"{lead.kc:.0f}{spread}",
        f"{true_kc:.0f}",
        _rise(lead.kc, true_kc),
        "-" if wear is None else f"{wear.kc_percent:+z.0f} %",
        true_wear("t"),
        "-" if wear is None or wear.radial_percent is None else f"{wear.radial_percent:+z.0f} %",
        true_wear("r"),
        "-" if wear is None or wear.time_to_limit is None else f"{wear.time_to_limit.seconds:.0f} s",
    )


def _rise(value: float | None, base: float) -> str:
    return "-" if value is None or not base else f"{100 * (value / base - 1):+.1f} %"
