import csv
import subprocess
import sys

import numpy as np
import pytest

from chipwatch.errors import InputError
from chipwatch_sim import Scenario, simulate, step
from tests.support.files import (
    chipwatch,
    chipwatch_json,
    text_rows,
    write_config,
    write_lines,
    write_simulated,
)
from tests.support.measured import repeated

STEADY = Scenario(revolutions=40, start_angle_deg=70)


def true_kc(scenario):
    return float(np.nanmedian(simulate(scenario).kc))


def codes(result):
    return {warning["code"] for warning in result["warnings"]}


@pytest.mark.parametrize("flags", [["--axial"], ["--frame", "edge", "--angle"]])
def test_what_the_simulator_records_needs_no_flags(tmp_path, flags):
    file = tmp_path / "cut.csv"
    subprocess.run(
        [sys.executable, "-m", "chipwatch_sim", "record", file, "--revolutions", "40", *flags], check=True
    )
    result = chipwatch_json("identify", file, "--config", file.with_suffix(".toml"))
    truth = np.genfromtxt(file, delimiter=",", names=True)
    assert (result["type"], result["index"], result["state"]) == ("estimate", len(truth), "tracking")
    assert result["summary"]["kc"] == pytest.approx(truth["true_kc"][-1], rel=0.02)
    assert ("ka" in result["summary"]["coefficients"]) == ("--axial" in flags)


def test_the_summary_is_that_of_the_second_half_of_the_cut_however_much_air_follows(tmp_path):
    cut = STEADY.replace(revolutions=120, schedules=[step(1.0, kt=1.15)])
    scenario = cut.replace(air_before_s=0.2, air_after_s=4, transition="ramp")
    result = chipwatch_json("identify", *write_simulated(tmp_path / "a.npz", scenario))
    assert result["state"] == "air"
    assert result["summary"]["kc"] == pytest.approx(1.15 * true_kc(STEADY), rel=0.02)
    assert 1.0 < result["summary"]["from_s"] < result["summary"]["to_s"] < 3.02


def test_the_publish_interval_does_not_change_the_summary(tmp_path):
    summaries = [
        chipwatch_json("identify", *write_simulated(tmp_path / "a.npz", STEADY, publish_interval_s=interval))[
            "summary"
        ]
        for interval in (0.02, 3600)
    ]
    assert summaries[0]["kc"] is not None
    assert summaries[0] == summaries[1]


def test_a_resaved_recording_gives_the_clean_files_result(tmp_path):
    forces, config = (
        simulate(STEADY).forces.round(2),
        write_config(tmp_path / "a.toml", STEADY.session_config()),
    )
    clean = write_lines(tmp_path / "a.csv", ["t,fx,fy", *text_rows(forces)])
    rows = text_rows(forces / 1000, ";", ",", step=0.1, start=500, form="{:.5f}")
    saved = write_lines(tmp_path / "b.csv", ["Fräsen", "", "ZEIT;FX;FY", "ms;kN;kN", *rows], "utf-16", "\r\n")
    first, second = (chipwatch_json("identify", file, "--config", config) for file in (saved, clean))
    assert first | {"passes": []} == second | {"passes": []}


def test_gaps_are_counted_and_still_warned_of_long_afterwards(tmp_path):
    scenario = STEADY.replace(duration_s=6.5, gaps=[(0.5, 0.01)])
    result = chipwatch_json("identify", *write_simulated(tmp_path / "a.npz", scenario, estimators=["rls"]))
    assert result["samples"]["missing"] == 100
    assert {"file_gaps", "missing_samples"} <= codes(result)


@pytest.mark.parametrize(
    ("forces", "why"),
    [
        (np.random.default_rng(0).normal(0, 50, (2, 5000)), "No cut like the configured one"),
        (simulate(STEADY).forces[:, :100], "only 0.4 revolutions"),
    ],
    ids=["noise", "too short"],
)
def test_without_a_result_it_gives_nulls_the_reason_and_status_one(tmp_path, forces, why):
    file = write_lines(tmp_path / "a.csv", ["t,fx,fy", *text_rows(forces)])
    arguments = ["identify", file, "--config", write_config(tmp_path / "a.toml", STEADY.session_config())]
    result = chipwatch_json(*arguments, status=1)
    assert result["summary"]["kc"] is result["summary"]["coefficients"] is None
    shown = chipwatch(*arguments, "--report", tmp_path / "a.html")
    assert shown.exit_code == 1
    assert why in shown.stderr
    assert why in (tmp_path / "a.html").read_text("utf-8")
    assert "Channel fy" in (tmp_path / "a.html").read_text("utf-8")


def test_the_output_has_a_row_for_each_publication_and_the_end(tmp_path):
    arguments = write_simulated(tmp_path / "a.npz", STEADY, publish_interval_s=0.03)
    result = chipwatch_json("identify", *arguments, "--output", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [int(row["index"]) for row in rows] == [*range(300, 9360, 300), 9360]
    assert (rows[0]["state"], rows[0]["kc"]) == ("locking", "")
    assert float(rows[-1]["kc"]) == result["estimators"][result["lead"]]["kc"]
    assert float(rows[-1]["rls_mt_std"]) == result["estimators"]["rls"]["std"]["mt"]


def test_no_output_replaces_the_recording_and_a_failed_run_keeps_the_old_one(tmp_path):
    rows = text_rows(simulate(STEADY).forces)
    file = write_lines(tmp_path / "a.csv", ["t,fx,fy", *rows, "0.936,oops,1"])
    arguments = ["identify", file, "--config", write_config(tmp_path / "a.toml", STEADY.session_config())]
    old = write_lines(tmp_path / "old.csv", ["kept"])
    for output, cause in ((file, "in use"), (old, "line 9362"), (tmp_path / "no" / "b.csv", "cannot write")):
        with pytest.raises(InputError, match=cause):
            chipwatch(*arguments, "--output", output)
    assert old.read_text() == "kept\n"
    assert {path.name for path in tmp_path.iterdir()} == {"a.csv", "a.toml", "old.csv"}


@pytest.mark.parametrize(
    ("file", "config", "flags", "kc", "tolerance"),
    [
        ("down-milling-al6061/DM_4mm_1_4C.dat", "quarter", "--x 3 --y 2 --scale 200", 890, 0.08),
        ("bull-nose/bull-nose.mat", "ap1", "--x=-Fy_R_1 --y=-Fx_R_1 --z Fz_R_1", 1273, 0.05),
        ("bull-nose/bull-nose.mat", "ap3", "--x=-Fy_R_3 --y=-Fx_R_3 --z Fz_R_3", 1294, 0.05),
        ("bull-nose/bull-nose.mat", "ap5", "--x=-Fy_R_5 --y=-Fx_R_5 --z Fz_R_5", 1228, 0.05),
    ],
)
def test_measured_recordings_meet_their_references(recordings, file, config, flags, kc, tolerance):
    file = recordings / file
    result = chipwatch_json("identify", file, "--config", file.with_name(f"{config}.toml"), *flags.split())
    assert result["summary"]["kc"] == pytest.approx(kc, rel=tolerance)


def test_a_force_that_the_model_does_not_explain_gives_no_number_and_status_one(recordings, tmp_path):
    _, (fx, fy) = repeated(recordings, "cut315", 0.3)
    np.savez(tmp_path / "a.npz", fx=fx, fy=fy)
    result = chipwatch_json(
        "identify", tmp_path / "a.npz", "--config", recordings / "phm2010/cut.toml", status=1
    )
    assert (result["summary"]["kc"], result["passes"]) == (None, [])
    assert codes(result) & {"no_fit", "resonance"}
