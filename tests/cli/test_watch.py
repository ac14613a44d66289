import json
import subprocess
import sys

from rich.console import Console

from chipwatch.cli.watch_view import View
from chipwatch.protocol.results import Estimate, Event, Identified, Notice, SampleCounts
from chipwatch_sim import Scenario, simulate
from tests.support.service import clean_environment
from tests.support.streams import new_session, stream

SCENARIO = Scenario(revolutions=20)


def watch(service, session, *flags):
    command = [sys.executable, "-m", "chipwatch", "watch", session, "--url", service.url, *flags]
    pipe = subprocess.PIPE
    return subprocess.Popen(
        command, env=clean_environment(PYTHONUTF8="1"), stdout=pipe, stderr=pipe, encoding="utf-8"
    )


def test_watch_prints_estimates_and_events_until_the_session_is_deleted(service):
    with service.client() as client:
        session = new_session(client, SCENARIO.session_config())
        stream(client, session, simulate(SCENARIO).messages(1000))
        estimate = client.coefficients(session)
        with watch(service, session) as plain, watch(service, session, "--json") as machine:
            try:
                assert f"rls kc {estimate.estimators['rls'].kc:.0f}" in plain.stdout.readline()
                assert Estimate.model_validate_json(machine.stdout.readline()) == estimate
                client.change_tool(session)
                assert any("tool_changed" in line for line in plain.stdout)
                assert json.loads(machine.stdout.readline())["kind"] == "tool_changed"
            finally:
                client.delete_session(session)
            assert [plain.wait(60), machine.wait(60)] == [0, 0]
            assert "deleted" in plain.stderr.read()


def test_watching_an_unknown_session_is_an_error(service):
    with watch(service, "unknown") as process:
        assert process.communicate(timeout=60)[1].strip() == "Error: there is no session unknown"
    assert process.returncode == 1


def test_the_panel_shows_text_as_text_and_old_values_as_stale():
    estimate = Estimate(
        index=100,
        time_s=0.01,
        state="tracking",
        lead="rls",
        estimators={"rls": Identified(kc=2900.4, kc_std=25, coefficients={"mt": 0.18}), "enkf": Identified()},
        reference_chip_mm=0.05,
        samples=SampleCounts(),
        warnings=[Notice(code="poor_fit", message="[/bold] is no markup")],
    )
    view = View("a", estimate, age_s=60, interval_s=0.02)
    view.take(Event(seq=1, kind="breakage", index=0, time_s=0, message="\x1b[2J[red]"))
    console = Console(width=100, color_system=None)
    with console.capture() as shown:
        console.print(view.panel())
    for part in ("2900 ± 50", "0.180", "[/bold] is no markup", "breakage:  [2J[red]", "STALE"):
        assert part in shown.get()
    view.take(estimate.model_copy(update={"index": 200}))
    assert "STALE" not in view.line()
