"""A session as OPC UA variables: their names, units, values and status."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes

from chipwatch.config import COEFFICIENTS
from chipwatch.protocol.api import SessionInfo
from chipwatch.protocol.results import Estimate

# Warnings that leave the numbers as good as they were. Any other puts them in doubt, future ones included.
HARMLESS = frozenset({"storage_failed", "missing_samples", "invalid_samples", "sender_restarted"})
# Warnings about how kc divides into coefficients, and not about kc.
ONLY_COEFFICIENTS = frozenset({"not_separable"})

_DOUBLE, _INTEGER, _TEXT = ua.VariantType.Double, ua.VariantType.Int64, ua.VariantType.String


class Unit(NamedTuple):
    code: str  # of UNECE Recommendation 20
    symbol: str
    name: str

    def information(self) -> ua.EUInformation:
        return ua.EUInformation(
            NamespaceUri="http://www.opcfoundation.org/UA/units/un/cefact",
            UnitId=int.from_bytes(self.code.encode()),
            DisplayName=ua.LocalizedText(self.symbol),
            Description=ua.LocalizedText(self.name),
        )


N_PER_MM2 = Unit("C56", "N/mm²", "newton per square millimetre")
N_PER_MM = Unit("F47", "N/mm", "newton per millimetre")
MM = Unit("MMT", "mm", "millimetre")
UM = Unit("4H", "µm", "micrometre (micron)")
RPM = Unit("M46", "r/min", "revolution per minute")
PERCENT = Unit("P1", "%", "percent")
SECOND = Unit("SEC", "s", "second [unit of time]")
ONE = Unit("C62", "1", "one")

_OF_THE_LEAD = ("kc", "kc_std", "radial_kc", "radial_kc_std")
_OF_THE_ESTIMATE = {"reference_chip_mm": MM, "spindle_rpm": RPM, "runout_um": UM, "r2": ONE}
_OF_THE_WEAR = {
    "kc_percent": PERCENT,
    "kc_percent_std": PERCENT,
    "radial_percent": PERCENT,
    "radial_percent_std": PERCENT,
    "baseline_kc": N_PER_MM2,
    "cutting_time_s": SECOND,
    "life_used_percent": PERCENT,
    "vb_um": UM,
}


class Variable(NamedTuple):
    path: str  # below the session's object
    type: ua.VariantType
    value: Any
    status: int
    unit: Unit | None = None


def variables(info: SessionInfo, stale: bool) -> list[Variable]:
    """The paths depend on the configuration alone. A value that is not known is Bad."""
    unknown = StatusCodes.BadWaitingForInitialData
    return [each if each.value is not None else each._replace(status=unknown) for each in _all(info, stale)]


def _all(info: SessionInfo, stale: bool) -> Iterator[Variable]:
    estimate, good = info.estimate, StatusCodes.Good
    yield Variable("name", _TEXT, info.config.name or info.id, good)
    yield Variable("lead", _TEXT, estimate.lead, good)
    yield Variable("stale", ua.VariantType.Boolean, stale, good)
    yield Variable("event_count", _INTEGER, info.event_count, good)
    yield Variable("index", _INTEGER, estimate.index, good)

    current = StatusCodes.UncertainNoCommunicationLastUsableValue if stale and estimate.index else good
    yield Variable("tool_id", _TEXT, estimate.tool_id or "", current)
    yield Variable("state", _TEXT, estimate.state, current)
    yield Variable("warnings", _TEXT, [warning.code for warning in estimate.warnings], current)

    lead, wear = estimate.estimators[estimate.lead], estimate.wear
    status = _status(estimate, stale, HARMLESS | ONLY_COEFFICIENTS)
    for name in _OF_THE_LEAD:
        yield Variable(name, _DOUBLE, getattr(lead, name), status, N_PER_MM2)
    for name, unit in _OF_THE_ESTIMATE.items():
        yield Variable(name, _DOUBLE, getattr(estimate, name), status, unit)
    yield Variable("wear/level", _TEXT, wear and wear.level, status)
    for name, unit in _OF_THE_WEAR.items():
        yield Variable(f"wear/{name}", _DOUBLE, wear and getattr(wear, name), status, unit)
    left = wear.time_to_limit if wear else None
    yield Variable("wear/time_to_limit_s", _DOUBLE, left and left.seconds, status, SECOND)

    status = _status(estimate, stale, HARMLESS)
    for folder, values in (("coefficients", lead.coefficients), ("std", lead.std)):
        for name in COEFFICIENTS[info.config.model]:
            unit = ONE if name.startswith("m") else N_PER_MM if name.endswith("e") else N_PER_MM2
            yield Variable(f"{folder}/{name}", _DOUBLE, (values or {}).get(name), status, unit)


def _status(estimate: Estimate, stale: bool, ignored: frozenset[str]) -> int:
    if stale:
        return StatusCodes.UncertainNoCommunicationLastUsableValue
    if estimate.state != "tracking":
        return StatusCodes.UncertainLastUsableValue
    if any(warning.code not in ignored for warning in estimate.warnings):
        return StatusCodes.UncertainSensorNotAccurate
    return StatusCodes.Good
