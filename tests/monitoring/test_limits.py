import pytest
from pydantic import ValidationError

from chipwatch.config import MonitoringConfig
from chipwatch.server.configs import differing, patched
from chipwatch_sim import Scenario

DEFAULTS = {"kc": (65, 95), "radial": (200, 300)}
RELEASED = {"enabled": True, "warning_percent": 15.0, "alarm_percent": 30.0, "hysteresis_percent": 5.0}


def limits(config, taught=False):
    return {name: (each.warning, each.alarm) for name, each in config.limits(taught).items()}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, DEFAULTS),
        ({"hysteresis_percent": 2}, DEFAULTS),
        (RELEASED, {"kc": (15, 30), "radial": (15, 30)}),
        ({"warning_percent": 4}, {"kc": (4, 30), "radial": (4, 30)}),
        ({"kc_alarm_percent": 80}, DEFAULTS | {"kc": (65, 80)}),
        ({"alarm_percent": 50, "radial_alarm_percent": 90}, {"kc": (15, 50), "radial": (15, 90)}),
        (MonitoringConfig().model_dump() | {"alarm_percent": 50}, {"kc": (15, 50), "radial": (15, 50)}),
        ({"percents_given": True}, DEFAULTS),
    ],
)
def test_limits_mean_the_same_as_given_and_when_echoed(given, expected):
    config = MonitoringConfig.model_validate(given)
    for dump in ({}, {"exclude_unset": True}, {"exclude_none": True}):
        echoed = MonitoringConfig.model_validate_json(config.model_dump_json(**dump))
        assert limits(config) == limits(echoed) == expected


def test_a_taught_life_replaces_the_defaults_and_not_what_is_given():
    config = MonitoringConfig(radial_alarm_percent=400, life_alarm_percent=95)
    assert limits(config, taught=True) == {"kc": (None, None), "radial": (None, 400), "life": (70, 95)}


@pytest.mark.parametrize("key", ["kc_warning_percent", "radial_warning_percent", "life_warning_percent"])
def test_a_warning_above_its_alarm_is_refused_by_name(key):
    with pytest.raises(ValidationError, match=f"must be above {key}"):
        MonitoringConfig(**{key: 500})


def session(**monitoring):
    return Scenario().session_config(monitoring=monitoring)


@pytest.mark.parametrize(
    ("before", "patch", "expected"),
    [
        (RELEASED, {"warning_percent": None, "alarm_percent": None}, DEFAULTS),
        (RELEASED, {"enabled": True}, {"kc": (15, 30), "radial": (15, 30)}),
        ({}, {"enabled": True}, DEFAULTS),
        ({}, {"warning_percent": None}, DEFAULTS),
        ({}, {"warning_percent": 15, "alarm_percent": 30}, {"kc": (15, 30), "radial": (15, 30)}),
        ({}, MonitoringConfig().model_dump(), DEFAULTS),
    ],
)
def test_a_patch_gives_or_takes_away_the_common_limits(before, patch, expected):
    assert limits(patched(session(**before), {"monitoring": patch}).monitoring) == expected


def test_limits_that_are_really_given_differ_from_a_session_without_them():
    default, echo = session().model_dump_json(), RELEASED | {"breakage_fraction": 0.35, "baseline": None}
    assert differing(session(warning_percent=15, alarm_percent=30), default) == ["monitoring"]
    assert differing(session(), session(warning_percent=20).model_dump_json()) == ["monitoring"]
    assert not differing(session(**echo), default) and not differing(
        session(), session(**echo).model_dump_json()
    )
