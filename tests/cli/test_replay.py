import socket

import pytest

from chipwatch.client import ServiceError
from chipwatch.errors import InputError
from chipwatch_sim import Scenario
from tests.support.files import chipwatch, chipwatch_json, write_simulated


@pytest.mark.parametrize(
    ("settings", "angle"),
    [
        (
            {"axial": True, "scale": 200, "gaps": [(0.4, 0.01)], "air_before_s": 0.1, "air_after_s": 0.3},
            False,
        ),
        ({"frame": "edge", "break_at_s": 0.5}, True),
    ],
    ids=["machine frame", "edge frame with an angle"],
)
def test_it_gives_exactly_what_identify_gives(tmp_path, service, settings, angle):
    scenario = Scenario(revolutions=30, **settings)
    arguments = write_simulated(tmp_path / "a.npz", scenario, angle, publish_interval_s=60)
    identified = chipwatch_json("identify", *arguments)
    assert identified["summary"]["kc"] is not None
    assert chipwatch_json("replay", *arguments, "--url", service.url) == identified


def test_it_prints_like_identify_and_never_adds_to_an_earlier_session(tmp_path, service):
    arguments = write_simulated(tmp_path / "a.npz", Scenario(revolutions=6))
    replay = ["replay", *arguments, "--url", service.url, "--session", "replayed-twice"]
    assert chipwatch(*replay).stdout == chipwatch("identify", *arguments).stdout
    with pytest.raises(InputError, match="has samples already"):
        chipwatch(*replay)


def test_a_measured_slot_locks_without_an_angle_and_meets_its_reference(recordings, service):
    folder = recordings / "slot-dynoware"
    arguments = [folder / "6-n6000f900ap3ae25.csv", "--config", folder / "f900.toml"]
    arguments += ["--x", "Fy", "--y", "Fx", "--z", "Fz"]
    replayed = chipwatch_json("replay", *arguments, "--url", service.url)
    assert replayed["state"] == "tracking"
    assert replayed["summary"]["kc"] == pytest.approx(1559, rel=0.15)
    assert replayed == chipwatch_json("identify", *arguments)


def test_a_service_that_is_not_there_is_named(tmp_path):
    arguments = write_simulated(tmp_path / "a.npz", Scenario())
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(ServiceError, match=f"cannot reach a Chipwatch service at {url}"):
            chipwatch("replay", *arguments, "--url", url)
