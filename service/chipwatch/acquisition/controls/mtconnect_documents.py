"""An MTConnect agent's XML: which items hold speed, feed and tool, and what they observed. No I/O."""

from dataclasses import dataclass
from datetime import UTC, datetime
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from chipwatch.acquisition.controls.control import MM_PER_MIN, Reading, reading
from chipwatch.acquisition.link import LinkError
from chipwatch.acquisition.settings import ControlSettings, Quantity
from chipwatch.errors import InputError

MAX_BYTES = 8 << 20

# Names differ by maker, so items are chosen by type. The first type that a device has is taken.
_TYPES: dict[Quantity, tuple[str, ...]] = {
    "speed": ("ROTARY_VELOCITY", "SPINDLE_SPEED"),
    "feed": ("PATH_FEEDRATE",),
    "tool": ("TOOL_NUMBER", "TOOL_ID", "TOOL_ASSET_ID"),
}
_FEED_UNITS = {"MILLIMETER/SECOND": "mm/s", "MILLIMETER/MINUTE": "mm/min", "INCH/MINUTE": "in/min"}


class AgentError(LinkError):
    """The agent sent an error document."""

    def __init__(self, error_code: str, text: str) -> None:
        super().__init__(f"it answered {error_code[:40]} {text.strip()[:200]}".strip())
        self.error_code = error_code


@dataclass(frozen=True)
class DeviceItems:
    name: str
    quantities: dict[str, Quantity]  # by the item's id
    feed_factor: float  # to mm/min


@dataclass(frozen=True)
class Observations:
    instance: str  # changes when the agent restarts
    next_sequence: int
    more: bool  # the agent has later ones already
    readings: list[Reading]  # in the order in which they were observed


def read_devices(document: bytes, settings: ControlSettings) -> DeviceItems:
    """From the answer to /probe."""
    devices = _root(document, "MTConnectDevices").findall("{*}Devices/{*}Device")
    named = [d for d in devices if settings.device in (None, d.get("name"), d.get("uuid"))]
    if len(named) != 1:
        listed = ", ".join(device.get("name", "?") for device in devices[:40]) or "none"
        raise InputError("invalid_config", f"set control.device to one of the agent's devices: {listed}")
    items = named[0].findall(".//{*}DataItem")
    chosen = {name: _choose(items, name, settings.items.get(name)) for name in settings.quantities}
    unit: str | None = settings.feed_unit
    if unit is None and "feed" in chosen:
        stated = chosen["feed"].get("units", "MILLIMETER/SECOND")
        if (unit := _FEED_UNITS.get(stated)) is None:
            raise InputError(
                "invalid_config", f"the control's feed is in {stated[:40]}. Set control.feed_unit"
            )
    quantities = {item.get("id", ""): name for name, item in chosen.items()}
    return DeviceItems(named[0].get("name", ""), quantities, MM_PER_MIN[unit or "mm/s"])


def _choose(items: list[Element], quantity: Quantity, name: str | None) -> Element:
    alike = [item for item in items if item.get("type") in _TYPES[quantity]]
    if name is not None:
        ranks = [[item for item in items if item.get(key) == name] for key in ("id", "name")]
    else:  # a programmed or commanded value knows neither override nor corner, so it must be asked for
        ranks = [
            [item for item in alike if item.get("type") == kind and item.get("subType") == sub_type]
            for kind in _TYPES[quantity]
            for sub_type in ("ACTUAL", None)
        ]
    found = next(filter(None, ranks), [])
    if len(found) == 1:
        return found[0]
    what = f"named {name}" if name else f"for the actual {quantity}"
    options = [*(f'"{item.get("name") or item.get("id")}"' for item in alike[:20]), '"none"']
    raise InputError(
        "invalid_config",
        f"the control has {'several items' if found else 'no item'} {what}. "
        f"Set control.items.{quantity} to {' or '.join(options)}",
    )


def read_streams(document: bytes, device: DeviceItems) -> Observations:
    """From the answer to /current or /sample."""
    root = _root(document, "MTConnectStreams")
    header = root.find("{*}Header")
    fields = {} if header is None else header.attrib
    observed = [each for each in root.iter() if each.get("dataItemId") in device.quantities]
    try:
        observed.sort(key=lambda each: int(each.attrib["sequence"]))
        instance, following = fields["instanceId"], int(fields["nextSequence"])
        more = following <= int(fields["lastSequence"])
    except (KeyError, ValueError):
        raise LinkError("its document lacks the instance or a sequence number") from None
    readings = [
        reading(
            device.quantities[each.attrib["dataItemId"]],
            (each.text or "").strip(),
            stamp_seconds(each.get("timestamp", "")),
            device.feed_factor,
        )
        for each in observed
    ]
    return Observations(instance, following, more, readings)


def stamp_seconds(text: str) -> float | None:
    try:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def _root(document: bytes, expected: str) -> Element:
    """No agent needs a DTD, and without one there are no entities to expand or fetch."""
    if len(document) > MAX_BYTES:
        raise LinkError(f"its document is over {MAX_BYTES >> 20} MB")
    try:
        root: Element = fromstring(document, forbid_dtd=True)
    except DefusedXmlException:
        raise LinkError("its XML declares a DTD or entities, which are refused") from None
    except (ParseError, ValueError, LookupError) as error:
        raise LinkError(f"its answer is not XML ({error})") from None
    kind = root.tag.rpartition("}")[2]
    if kind == "MTConnectError":
        # Since version 2.6 an error is an element of its own name, with no code.
        if root.find(".//{*}OutOfRange") is not None:
            raise AgentError("OUT_OF_RANGE", "")
        first = next((each for each in root.iter() if "errorCode" in each.attrib), root)
        raise AgentError(first.get("errorCode", "an error"), first.text or "")
    if kind != expected:
        raise LinkError(f"its answer is no {expected} document")
    return root
