"""Comparing a session's configuration with one that is sent, and patching it."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from chipwatch.config import ALTERNATIVES, COMMON_LIMITS, MonitoringConfig, SessionConfig
from chipwatch.errors import InputError, describe

_RELEASED_ECHO = {
    "enabled",
    *COMMON_LIMITS,
    "percents_given",
    "hysteresis_percent",
    "breakage_fraction",
    "baseline",
}


def differing(sent: SessionConfig, stored: str) -> list[str]:
    """The sections in which they differ.

    `find_mounting` is left out: its default goes by whether `axes` was sent, which the first release neither
    stored nor echoes.
    """
    existing = SessionConfig.model_validate_json(stored)
    signal = existing.signal.model_copy(update={"find_mounting": sent.signal.find_mounting})
    existing = existing.model_copy(update={"signal": signal})
    if _cannot_tell_limits(sent.monitoring):
        flag = {"percents_given": existing.monitoring.percents_given}
        sent = sent.model_copy(update={"monitoring": sent.monitoring.model_copy(update=flag)})
    return [name for name, value in sent if value != getattr(existing, name)]


def _cannot_tell_limits(sent: MonitoringConfig) -> bool:
    """The first release filled 15 and 30 in where they were absent, and its client echoes them unflagged."""
    return not sent.percents_given or sent.model_fields_set == _RELEASED_ECHO


def patched(config: SessionConfig, patch: Mapping[str, Any]) -> SessionConfig:
    """By RFC 7396: objects merge, anything else replaces, and null resets a key. Raises InputError."""
    fields = config.model_dump(mode="json")
    if isinstance(cut := patch.get("cut"), dict):
        for key, alternative in ALTERNATIVES.items():
            if cut.get(alternative) is not None:
                del fields["cut"][key]
    if isinstance(signal := patch.get("signal"), dict) and "axes" in signal:
        del fields["signal"]["find_mounting"]  # its default goes by whether axes are given
    monitoring, old = patch.get("monitoring"), fields["monitoring"]
    if (
        isinstance(monitoring, dict)
        and "percents_given" not in monitoring
        and monitoring.keys() & COMMON_LIMITS
    ):
        for key in () if old.pop("percents_given") else COMMON_LIMITS:
            del old[key]  # it only filled its place
    try:
        return SessionConfig.model_validate(_merged(fields, patch))
    except ValidationError as error:
        raise InputError("invalid_request", describe(error)) from None
    except (RecursionError, UnicodeError):
        raise InputError("invalid_request", "body: this is no part of a configuration") from None


def _merged(target: Any, patch: Any) -> Any:
    if not isinstance(patch, dict):
        return patch
    merged = dict(target) if isinstance(target, dict) else {}
    for key, value in patch.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = _merged(merged.get(key), value)
    return merged
