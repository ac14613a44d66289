import re

import pytest

from chipwatch.errors import InputError
from chipwatch.recordings.config_file import load_config
from chipwatch_sim import Scenario, simulate
from tests.support.files import chipwatch, chipwatch_json, text_rows, write_lines


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def file(tmp_path):
    forces = simulate(Scenario(spindle_rpm=3000, teeth=3, revolutions=20, air_before_s=0.2)).forces
    return write_lines(
        tmp_path / "run.csv", ["Time [ms],Fx [N],[bold]F\x1b[2Jy", *text_rows(forces, step=0.1)]
    )


def test_it_shows_channels_rate_length_and_the_teeth_passing(file):
    shown = chipwatch("inspect", file).stdout
    for part in ("Fx [N]", "[bold]F?[2Jy", "10000 Hz", "6000 samples, 0.6 s", "150.0 Hz", "rpm with 3"):
        assert part in shown


def test_the_starter_names_what_is_missing_and_loads_once_that_is_filled_in(file):
    chipwatch("inspect", file)
    starter = file.with_suffix(".toml")
    with pytest.raises(InputError, match=r"tool\.diameter_mm.*tool\.teeth.*cut\.radial_depth_mm"):
        load_config(starter)
    starter.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", starter.read_text()))
    assert load_config(starter).signal.sample_rate_hz == 10_000


def test_an_existing_configuration_is_never_replaced(file):
    mine = write_lines(file.with_suffix(".toml"), ["# mine"])
    assert "left alone" in chipwatch("inspect", file).stderr
    with pytest.raises(InputError, match="exists"):
        chipwatch("inspect", file, "--output", mine)
    assert mine.read_text() == "# mine\n"


@pytest.mark.parametrize(
    ("name", "channels", "samples", "rate", "passing"),
    [
        ("slot-dynoware/6-n6000f300ap3ae25.csv", 4, 10_001, 10_000, 200),
        ("slot-dynoware/6-n6000f1500ap3ae25.csv", 4, 10_001, 10_000, 200),
        ("down-milling-al6061/DM_4mm_1_4C.dat", 3, 2000, 10_000, 40),
        ("bull-nose/bull-nose.mat", 9, 10_001, None, None),
        ("turning/f416_a100.lvm", 5, 65_000, 10_000, None),
        ("../formats/lvm/short.lvm", 2, 10, 25_600, None),
        ("../formats/lvm/multi_time_column.lvm", 4, 3, 51_200, None),
        ("../formats/lvm/with_comments.lvm", 4, 9, None, None),
        ("../formats/lvm/with_empty_fields.lvm", 4, 7, 1000, None),
        ("../formats/tdms/raw1.tdms", 7, 2000, 50_000, ...),
        ("../formats/tdms/big_endian.tdms", 2, 3500, 1000, ...),
    ],
)
def test_the_public_files_are_described_correctly(recordings, name, channels, samples, rate, passing):
    found = chipwatch_json("inspect", recordings / name)
    assert [each["samples"] for each in found["channels"] if each["samples"]] == [samples] * channels
    assert found["sample_rate_hz"] == rate
    assert passing is ... or found["tooth_passing_hz"] == (passing and pytest.approx(passing, rel=3e-3))
