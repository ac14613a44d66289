import json
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

from chipwatch.cli import app as chipwatch
from chipwatch.config import SessionConfig
from chipwatch_sim import Scenario, simulate
from chipwatch_sim.cli import app


def record(file, flags=""):
    return CliRunner().invoke(app, ["record", str(file), *flags.split()], catch_exceptions=False)


def test_the_file_holds_the_samples_and_the_truth_and_leaves_gaps_out(tmp_path):
    record(
        tmp_path / "cut.csv", "--revolutions 5 --frame edge --angle --case ascending --gap 0.01:0.02 --seed 3"
    )
    scenario = Scenario(revolutions=5, frame="edge", case="ascending", seed=3)
    expected, kept = simulate(scenario), np.r_[0:100, 300:1170]
    table = np.genfromtxt(tmp_path / "cut.csv", delimiter=",", names=True)
    assert table.dtype.names[:6] == ("time_s", "ft", "fr", "angle_deg", "true_ft", "true_fr")
    for name, values in {
        "time_s": expected.time_s,
        "fr": expected.forces[1],
        "angle_deg": expected.angle_deg,
        "true_ft": expected.clean[0],
        "true_kc": expected.kc,
        "true_mr": expected.coefficients["mr"],
    }.items():
        np.testing.assert_allclose(table[name], values[kept], rtol=1e-8)
    config = SessionConfig.model_validate(tomllib.loads((tmp_path / "cut.toml").read_text()))
    assert config == scenario.session_config()


@pytest.mark.parametrize(
    "flags",
    [
        "--frame edge --angle",
        "--axial --axes=-fy,fx,fz --scale 200 --feed-direction-deg 30 --start-angle-deg 50 --gap 0.3:0.05",
    ],
)
def test_identify_reads_a_recording_with_no_flags(tmp_path, flags):
    file = tmp_path / "cut.csv"
    record(file, f"--revolutions 40 {flags}")
    arguments = ["identify", str(file), "--config", str(file.with_suffix(".toml")), "--json"]
    result = json.loads(CliRunner().invoke(chipwatch, arguments, catch_exceptions=False).stdout)
    assert result["summary"]["kc"] == pytest.approx(2897, rel=0.03)
    assert result["samples"]["missing"] == (500 if "--gap" in flags else 0)


def test_a_users_configuration_of_the_same_name_is_not_overwritten(tmp_path):
    (tmp_path / "cut.toml").write_text("mine")
    command = [sys.executable, "-m", "chipwatch_sim", "record", "cut.csv", "--revolutions", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "Error: cut.toml exists; --force replaces it\n")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("cut.toml", "mine")]

    record(tmp_path / "cut.csv", "--revolutions 1 --force")
    assert "[tool]" in (tmp_path / "cut.toml").read_text()
