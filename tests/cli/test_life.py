"""A life taught from files, given to a session, and taken out again."""

import json

import numpy as np
import pytest
import tomli_w
from typer.testing import CliRunner

from chipwatch.cli import app
from chipwatch.client import ServiceError
from chipwatch.errors import InputError
from chipwatch_sim import simulate
from tests.support.lives import SHOP, straight_life
from tests.support.streams import new_session, stream

PASS = SHOP.replace(duration_s=1.5, snr_db=25)
USED = (0, 20, 40, 60, 80, 100)


def chipwatch(*arguments):
    return CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False).stdout


def after(percent, **changes):
    return PASS.replace(life_from_percent=percent, life_percent=percent, **changes)


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    config = PASS.session_config(estimators=["adaptive"]).model_dump(exclude_none=True, exclude_defaults=True)
    (folder / "cut.toml").write_text(tomli_w.dumps(config))
    rows = ["file,cutting time [min],VB"]
    for percent in USED:
        np.savez(
            folder / f"run{percent}.npz",
            **dict(zip(("fx", "fy"), simulate(after(percent)).forces, strict=True)),
        )
        rows.append(f"run{percent}.npz,{max(percent / 2, 0.1)},{2 * percent}")
    (folder / "table.csv").write_text("\n".join(rows))
    options = [folder, "--config", folder / "cut.toml", "--conditions", folder / "table.csv"]
    chipwatch("identify", *options, "--teach", folder / "life.json", "--report", folder / "life.html")
    return options, folder / "life.json"


def test_a_series_teaches_a_life_that_judges_other_files(series):
    options, file = series
    (life,) = json.loads(file.read_text())["items"]
    assert [point["cutting_time_s"] for point in life["points"]] == [6, 600, 1200, 1800, 2400, 3000]
    assert life["points"][-1]["radial_percent"] == pytest.approx(480, abs=40)
    found = json.loads(chipwatch("identify", *options, "--life", file, "--json"))
    assert [each["wear"]["life_used_percent"] for each in found["passes"]] == pytest.approx(USED, abs=1)
    assert [each["wear"]["vb_um"] / 2 for each in found["passes"]] == pytest.approx(USED, abs=1)
    assert [each["kind"] for each in found["events"]] == ["wear_warning", "wear_alarm"]


def test_the_wear_curve_runs_over_the_tables_cutting_time(series):
    curve = series[1].with_suffix(".html").read_text("utf-8").split("cutting time, min")[0]
    assert 'text-anchor="middle">50</text>' in curve.rpartition("<figure")[2]


def test_one_pass_is_no_life(series, tmp_path):
    (folder, *options), _ = series
    with pytest.raises(InputError, match="at least two passes"):
        chipwatch("identify", folder / "run0.npz", *options, "--teach", tmp_path / "life.json")


def test_a_life_goes_into_a_session_and_out_again(series, service, tmp_path):
    file, url = series[1], ["--url", service.url]
    with service.client() as client:
        session = new_session(client, PASS.session_config(estimators=["rls"]))
        assert "Added a life of 3000 s" in chipwatch("life", "import", session, file, *url)
        scenario = PASS.replace(duration_s=8, wear_after_s=1.5, life_percent=50, seed=1)
        stream(client, session, simulate(scenario).messages(5000))
        info = client.session(session)
        assert info.estimate.wear.life_used_percent == pytest.approx(50, abs=5)
        assert (info.limits["life"].alarm, info.limits["radial"].alarm) == (85, None)
        assert [(each.in_use, each.wear) for each in info.tools] == [(True, info.estimate.wear)]

        chipwatch("life", "export", session, tmp_path / "out.json", *url)
        assert (tmp_path / "out.json").read_text() == file.read_text()
        chipwatch("life", "forget", session, *url)
        info = client.session(session)
        assert info.estimate.wear.life_used_percent is None and info.limits["radial"].alarm == 300
        with pytest.raises(InputError, match="no taught life"):
            chipwatch("life", "export", session, tmp_path / "out.json", *url)


def test_what_is_no_life_is_refused(service, tmp_path):
    (tmp_path / "other.json").write_text('{"items": [{}]}')
    with pytest.raises(InputError, match="holds no taught lives"):
        chipwatch("life", "import", "any", tmp_path / "other.json", "--url", service.url)
    with service.client() as client, service.http() as http:
        session = new_session(client, PASS.session_config())
        backwards = straight_life(points=straight_life()["points"][::-1])
        answer = http.post(f"/v1/sessions/{session}/lives", json=backwards)
        assert answer.status_code == 422 and "must rise" in answer.text
        with pytest.raises(ServiceError, match="no-such"):
            client.lives("no-such")
