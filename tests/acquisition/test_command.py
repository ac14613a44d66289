"""`chipwatch acquire` as a process, into a real service."""

import subprocess
import threading

import numpy as np
import pytest

from chipwatch.protocol.commands import CutChange
from chipwatch.recordings.columns import Choice
from chipwatch.recordings.recording import open_recording
from chipwatch_sim import Scenario, simulate
from chipwatch_sim.machine.labamp import LabAmp
from chipwatch_sim.machine.mtconnect import Agent
from chipwatch_sim.machine.running import input_names
from tests.support.machines import (
    Running,
    acquiring,
    follow_machine,
    share_within,
    simulated_machine,
    write_toml,
)
from tests.support.service import Service, wait_until

CUT = Scenario(axial=True, duration_s=1.0)
FLAGS = ["--axial", "--duration-s", 1]


def results(service, session):
    with service.client() as client:
        estimates = [*client.history(session), client.coefficients(session)]
    return [each.model_dump(exclude={"at"}) for each in estimates]


def write_csv(path, header, rows):
    np.savetxt(path, np.transpose(rows), "%.17g", ",", header=header, comments="")
    return path


@pytest.fixture(scope="module")
def plate(tmp_path_factory, service):
    """The eight channels of a plate, as a file, and what `replay` makes of it."""
    folder = tmp_path_factory.mktemp("plate")
    forces = simulate(CUT).forces.astype(np.float32).astype(float)
    channels = forces[[0, 0, 1, 1, 2, 2, 2, 2]] / np.array([2, 2, 2, 2, 4, 4, 4, 4])[:, None]
    file = write_csv(folder / "plate.csv", ",".join(input_names(CUT)), channels)
    config = write_toml(folder / "cut.toml", CUT, name="Plate")
    replay = ["chipwatch", "replay", file, "--config", config, "--url", service.url, "--session", "replayed"]
    with Running(folder / "replay.log", *replay) as running:
        running.succeeds()
    replayed = results(service, "replayed")
    assert replayed[-1]["estimators"]["adaptive"]["kc"] == pytest.approx(simulate(CUT).kc[-1], rel=0.03)
    return channels, file, replayed


def test_standard_input_gives_the_estimates_of_replay(service, plate, tmp_path):
    _, file, replayed = plate
    config = write_toml(tmp_path / "cut.toml", CUT)
    with file.open("rb") as text, acquiring(service, "-", config, "piped", stdin=text) as running:
        output = running.succeeds()
    assert "x = 1 (Fx12) + 2 (Fx34)" in output
    assert "10000 samples went to session piped, and 0 were lost" in output
    assert results(service, "piped") == replayed


def test_a_labamp_gives_the_estimates_of_replay(service, plate, tmp_path):
    config = write_toml(tmp_path / "cut.toml", CUT)
    with (
        simulated_machine(tmp_path / "machine.log", "--fast", *FLAGS) as machine,
        acquiring(service, machine.labamp, config, "labamp", "--duration-s", 1) as running,
    ):
        running.succeeds()
    assert results(service, "labamp") == plate[2]


def test_an_ni_device_gives_the_estimates_of_replay(service, plate, tmp_path):
    channels, _, replayed = plate
    np.save(tmp_path / "volts.npy", channels / 128)
    source = {"x": "128*ai0 + 128*ai1", "y": "128*3+128*4", "z": "+".join(f"128*ai{n}" for n in range(4, 8))}
    config = write_toml(tmp_path / "cut.toml", CUT, source=source)
    driver = ("tests.support.ni", tmp_path / "volts.npy")
    with acquiring(service, "ni:Dev1/ai0:7", config, "ni", "--duration-s", 1, module=driver) as running:
        running.succeeds()
    assert results(service, "ni") == replayed


def test_a_tacho_gives_the_estimates_that_it_gives_in_a_file(service, tmp_path):
    record = simulate(CUT.replace(axial=False, start_angle_deg=100))
    file = write_csv(tmp_path / "cut.csv", "Fx,Fy,Pulse", [*record.forces, 5.0 * (record.angle_deg < 40)])
    config = write_toml(tmp_path / "cut.toml", CUT, source={"tacho": "Pulse"})
    with file.open("rb") as text, acquiring(service, "-", config, "tacho-pipe", stdin=text) as running:
        assert "tacho = 3 (Pulse)" in running.succeeds()
    recording = open_recording(file, config, Choice(tacho="Pulse"))
    with service.client() as client:
        client.create_session("tacho-file", recording.config)
        with client.producer("tacho-file") as producer:
            for block in recording.blocks():
                producer.send(*block.forces, angle_deg=block.angle_deg, index=block.index)
    assert results(service, "tacho-pipe") == results(service, "tacho-file")


def test_samples_outlast_a_crash_of_the_service_and_sigterm_ends_it_in_order(plate, tmp_path):
    _, file, replayed = plate
    lines = file.read_bytes().splitlines(keepends=True)
    config = write_toml(tmp_path / "cut.toml", CUT)
    with (
        Service(tmp_path / "service") as own,
        acquiring(own, "-", config, "outage", stdin=subprocess.PIPE) as running,
        running.process.stdin as pipe,
    ):
        pipe.write(b"".join(lines[:4001]))
        pipe.flush()
        running.says("x = 1")
        with own.client() as client:
            wait_until(lambda: client.session("outage").next_index == 4000)
        own.kill()
        pipe.write(b"".join(lines[4001:]))
        pipe.flush()
        running.says("buffering")
        own.start()
        with own.client() as client:
            wait_until(lambda: client.session("outage").next_index == 10_000)
        running.process.terminate()
        assert "10000 samples" in running.succeeds()
        assert results(own, "outage")[-1] == replayed[-1]


def test_an_amplifier_that_vanishes_is_retried_and_its_absence_is_a_gap(service, tmp_path):
    forces = simulate(CUT.replace(axial=False)).forces

    def play(amplifier):
        if amplifier.running.wait(60):
            for start in range(0, 5120, 512):
                amplifier.measure(start, forces[:, start : start + 512])

    config = write_toml(tmp_path / "cut.toml", CUT)
    with LabAmp("127.0.0.1", 0, 1e4, ["Fx", "Fy"]) as first:
        threading.Thread(target=play, args=[first], daemon=True).start()
        running = acquiring(
            service, f"labamp://127.0.0.1:{first.port}", config, "vanishes", "--duration-s", 1
        )
        running.says("x = 1")
        with service.client() as client:
            wait_until(lambda: client.session("vanishes").next_index == 5120)
    with running:
        running.says(r"Warning: LabAmp 127.0.0.1:\d+: .* gap\. Trying again")
        with LabAmp("127.0.0.1", first.port, 1e4, ["Fx", "Fy"]) as second:
            play(second)
            output = running.succeeds()
    with service.client() as client:
        counts, events = client.coefficients("vanishes").samples, list(client.events("vanishes"))
    assert "is back" in output and f"and {counts.missing} were lost" in output
    assert counts.received == 10_000 and counts.missing > 5000
    assert not events


@pytest.mark.parametrize("protocol", ["mtconnect", "opcua"])
def test_a_late_control_s_change_of_feed_lands_on_its_own_samples(service, tmp_path, protocol):
    """Half a second late is 21 revolutions in which kc would be off by 44 %."""
    flags = ["--duration-s", 3, "--change", "1.55:feed_per_tooth_mm=0.05"]
    flags += ["--control-delay-s", 0.5, "--control-interval-s", 0.1]
    follow_machine(service, tmp_path, protocol, flags, protocol)
    with service.client() as client:
        estimates, events = list(client.history(protocol)), list(client.events(protocol))
        assert client.session(protocol).cut.feed_per_tooth_mm == pytest.approx(0.05)
    record = simulate(Scenario(duration_s=3, changes=[CutChange(index=15_500, feed_per_tooth_mm=0.05)]))
    assert share_within(estimates, record) > 0.85
    assert [event.kind for event in events] == ["tool_changed"]


def test_a_control_that_is_silent_holds_the_session_with_a_warning_and_the_samples_go_on(
    service, plate, tmp_path
):
    with Agent("127.0.0.1", 0) as agent:
        agent.answer = lambda *_: (503, b"")
        control = {"url": f"http://127.0.0.1:{agent.port}"}
        config = write_toml(tmp_path / "cut.toml", CUT, control=control, tools=[{"number": 1}])
        with plate[1].open("rb") as text, acquiring(service, "-", config, "silent", stdin=text) as running:
            assert "HTTP 503. While the control is silent the samples go on" in running.succeeds()
    with service.client() as client:
        estimate = client.coefficients("silent")
        assert not list(client.events("silent"))
    assert estimate.samples.received == 10_000
    assert any("The control is silent" in warning.message for warning in estimate.warnings)


def test_a_setting_that_the_device_refuses_leaves_no_session_in_the_way(service, tmp_path):
    config = write_toml(tmp_path / "cut.toml", CUT)
    with (
        LabAmp("127.0.0.1", 0, 1e4, ["Fx", "Fy"], unit="V") as amplifier,
        acquiring(service, f"labamp://127.0.0.1:{amplifier.port}", config, "volts") as running,
    ):
        assert running.process.wait(60) == 1
    assert "Set signal.scale" in running.output
    with service.client() as client:
        assert "volts" not in [session.id for session in client.sessions()]


@pytest.mark.parametrize(
    ("source", "tables", "complaint"),
    [
        ("cut.csv", {}, "use `chipwatch replay`"),
        ("-", {"source": {"x": "Fx", "y": "Fq"}}, "source.y: there is no column 'Fq'"),
        ("-", {"control": {"url": "http://127.0.0.1:1"}}, "Add [[tools]]"),
    ],
)
def test_a_mistake_is_named_and_makes_no_session(service, tmp_path, source, tables, complaint):
    config = write_toml(tmp_path / "cut.toml", CUT, **tables)
    with (
        write_csv(tmp_path / "cut.csv", "Fx,Fy", np.ones((2, 5))).open("rb") as text,
        acquiring(service, source, config, "mistake", stdin=text) as running,
    ):
        assert running.process.wait(60) == 1
    assert complaint in running.output and "Traceback" not in running.output
    with service.client() as client:
        assert "mistake" not in [session.id for session in client.sessions()]
