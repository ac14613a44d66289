import numpy as np
import pytest

from chipwatch.errors import InputError
from tests.support.files import read, some_forces, text_rows, write_lines

FORCES = some_forces()


@pytest.fixture
def file(tmp_path):
    return tmp_path / "cut.csv"


def test_a_conflict_with_the_configuration_gives_both_rates(file):
    write_lines(file, ["t,fx,fy,fz", *text_rows(FORCES)])
    with pytest.raises(InputError, match=r"is 10000 Hz, but signal\.sample_rate_hz is 20000 Hz"):
        read(file, "sample_rate_hz = 20000")


def test_a_first_column_without_a_name_is_checked_too(file):
    write_lines(file, text_rows(FORCES))
    with pytest.raises(InputError, match=r"10000 Hz.*5000 Hz"):
        read(file, "sample_rate_hz = 5000", x="2", y="3")


def test_a_file_without_a_rate_needs_one_from_the_configuration(file):
    write_lines(file, ["fx,fy,fz", *text_rows(FORCES, step=None)])
    with pytest.raises(InputError, match=r"Set signal\.sample_rate_hz"):
        read(file)
    assert read(file, "sample_rate_hz = 2500").is_exactly(FORCES, 2500)


def test_the_unit_of_a_bare_time_is_settled_by_the_configuration_and_never_guessed(file):
    write_lines(file, ["Time,Fx,Fy,Fz", *text_rows(FORCES, step=0.1)])
    with pytest.raises(InputError, match="its time has no unit"):
        read(file)
    assert read(file, "sample_rate_hz = 10000").is_exactly(FORCES)


@pytest.mark.parametrize(
    "line",
    ["Sample rate: 12.8 kHz", "# fs = 12800", "Sampling frequency [Hz],12800", "Abtastrate: 12.800 Hz"],
)
def test_a_rate_among_the_titles_is_used(file, line):
    write_lines(file, [line, "fx,fy,fz", *text_rows(FORCES, step=None)])
    assert read(file).is_exactly(FORCES, 12_800)


def test_the_times_outrank_a_header_from_before_the_rows_were_thinned(file):
    found = read(write_lines(file, ["Sampling rate [Hz]:,50000", "Time [s],fx,fy,fz", *text_rows(FORCES)]))
    assert found.is_exactly(FORCES)
    assert "50000 Hz" in found.warnings["header_rate"]


@pytest.mark.parametrize(("name", "step"), [("Time", 1e-4), ("Sample", 1)])
def test_a_jump_in_time_or_in_a_sample_counter_is_a_counted_gap(file, name, step):
    rows = text_rows(FORCES, step=step)
    found = read(write_lines(file, [f"{name},Fx,Fy,Fz", *rows[:30], *rows[55:]]), "sample_rate_hz = 10000")
    assert found.index.tolist() == [*range(30), *range(55, 120)]
    assert "25 of 120 samples" in found.warnings["file_gaps"]


def test_arrival_times_are_refused_until_the_user_sets_them_aside(file):
    times = np.random.default_rng(1).exponential(1e-4, 120).cumsum()
    write_lines(file, ["Time,Fx,Fy,Fz", *text_rows(np.vstack([times, FORCES]), step=None, form="{:.7f}")])
    with pytest.raises(InputError, match=r"line \d+: .*not evenly spaced.*--time none"):
        read(file, "sample_rate_hz = 10000")
    assert read(file, "sample_rate_hz = 10000", time="none").is_exactly(FORCES)


def test_a_first_column_of_force_that_drifts_upwards_is_no_time(file):
    forces = np.vstack([np.repeat(np.arange(12.0), 10) ** 2, FORCES[1:]])
    write_lines(file, ["ch1,ch2,ch3", *text_rows(forces, step=None)])
    assert read(file, "sample_rate_hz = 10000", x="1", y="2", z="3").is_exactly(forces)


def test_settings_that_depend_on_the_rate_are_checked_against_the_files(tmp_path):
    file = write_lines(
        tmp_path / "a.csv", ["t,fx,fy,fz", *text_rows(some_forces(), step=2e-5, form="{:.5f}")]
    )
    signal = "band_limit_hz = 9000\nmodes = {x = [{frequency_hz = 7000, damping_ratio = 0.05}]}"
    assert read(file, signal).rate == 50_000
