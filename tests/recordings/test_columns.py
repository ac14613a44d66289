import numpy as np
import pytest

from chipwatch.errors import InputError
from tests.support.files import read, some_forces, text_rows, write_lines

FORCES = some_forces()


@pytest.fixture
def named(tmp_path):
    return lambda names, forces=FORCES: write_lines(tmp_path / "cut.csv", [names, *text_rows(forces)])


@pytest.mark.parametrize(("x", "y"), [("-Fy", "Fx"), ("-3", "2"), ("-fy [N]", " FX ")])
def test_a_column_is_a_name_or_a_number_and_a_minus_flips_it(named, x, y):
    assert read(named("Time,Fx [N],Fy [N],Fz [N]"), x=x, y=y).is_exactly(np.array([-FORCES[1], FORCES[0]]))


def test_the_edge_frame_takes_ft_and_fr_and_ignores_the_truth(named):
    file = named("time_s,true_ft,ft,fr")
    assert read(file, 'frame = "edge"').is_exactly(FORCES[1:])
    with pytest.raises(InputError, match=r'signal\.frame = "edge"'):
        read(file)


@pytest.mark.parametrize(
    ("names", "choice", "cause"),
    [
        ("t,a,b,c", {}, r"--x and --y from: 1 \(t\), 2 \(a\), 3 \(b\), 4 \(c\)"),
        ("t,Fx,Fx,Fy", {}, "not clear which columns"),
        ("t,Fx,Fx,Fy", {"x": "Fx", "y": "Fy"}, "several columns are named 'Fx'"),
        ("t,Fx,Fy,Fz", {"x": "Fq", "y": "Fy"}, "--x: there is no column 'Fq'. It has: 1"),
        ("t,Fx,Fy,Fz", {"x": "0", "y": "2"}, "no column '0'"),
        ("t,Fx,Fy,Fz", {"x": "Fy"}, "--x and --y together"),
        ("t,Fx,Fy,Fz", {"x": "2", "y": "-Fx"}, "chosen twice"),
        ("t,Fx,Fy,Fz", {"x": "1", "y": "2"}, "is the time"),
        ("a,b,c,d", {"x": "1", "y": "2"}, "is the time"),
        ("t,Fx [kN],Fy,Fz", {}, "some force columns have a unit"),
        ("t,Fx [kN],Fy [N],Fz [N]", {"scale": 2.0}, "one scale cannot serve"),
        ("t,Fx,Fy,Fz", {"scale": -1.0}, "--scale must be positive"),
    ],
)
def test_a_choice_that_is_not_clear_is_refused(named, names, choice, cause):
    with pytest.raises(InputError, match=cause):
        read(named(names), **choice)


@pytest.mark.parametrize(("signal", "scale"), [("", 1000.0), ("scale = 1000", None), ("scale = 5", 1000.0)])
def test_a_scale_replaces_the_files_unit_and_is_applied_once(named, signal, scale):
    found = read(named("t,Fx [kN],Fy [kN],Fz [kN]"), signal, scale=scale)
    assert found.is_exactly(FORCES)
    assert found.recording.config.signal.scale == 1000
    assert found.warnings == {}


def test_volts_without_a_scale_raise_a_warning(named):
    file = named("t,Fx [V],Fy [V],Fz [V]")
    assert "--scale" in read(file).warnings["unit"]
    assert read(file, scale=200.0).warnings == {}


def test_kilonewtons_that_only_a_title_mentions_raise_a_warning(named):
    assert "mention kN" in read(named("Forces in kN\nt,Fx,Fy,Fz")).warnings["unit"]


def test_a_nameless_time_in_the_last_column_is_not_taken_for_a_force(tmp_path):
    rows = text_rows(np.vstack([FORCES[:2], np.arange(120) / 1e4]), step=None)
    assert read(write_lines(tmp_path / "a.csv", rows), x="1", y="2").is_exactly(FORCES[:2])
    with pytest.raises(InputError, match="column 3 is the time"):
        read(tmp_path / "a.csv", x="3", y="2")


def test_an_angle_that_keeps_counting_loses_no_precision_in_float32(named):
    angle = 3.6e7 + 1.25 * np.arange(120)
    file = named("t,fx,fy,angle_deg", np.vstack([FORCES[:2], angle]))
    assert next(read(file).recording.blocks()).angle_deg.tolist() == (angle % 360).tolist()
    assert read(file, angle="none").recording.angle is None


EIGHT = np.vstack([0.75 * FORCES[0], 0.25 * FORCES[0], [FORCES[1] / 2] * 2, [FORCES[2] / 4] * 4])


@pytest.fixture
def eight(tmp_path):
    return lambda names: write_lines(tmp_path / "cut.csv", [names, *text_rows(EIGHT, form="{:.6f}")])


@pytest.mark.parametrize(
    "names",
    [
        "t,Fx12,Fx34,Fy14,Fy23,Fz1,Fz2,Fz3,Fz4",
        "t,Fx1+2 [N],Fx3+4 [N],Fy1+4 [N],Fy2+3 [N],Fz1 [N],Fz2 [N],Fz3 [N],Fz4 [N]",
        "t,X 1+2,X 3+4,Y 1+4,Y 2+3,Z 1,Z 2,Z 3,Z 4",
        "t,fx_12,fx_34,fy_14,fy_23,fz_1,fz_2,fz_3,fz_4",
    ],
)
def test_the_eight_channels_of_a_plate_are_summed_unasked(eight, names):
    found = read(eight(names))
    assert found.is_exactly(FORCES)
    assert found.warnings == {}


@pytest.mark.parametrize(
    ("x", "y"),
    [("Fx1+2+Fx3+4", "-Fy1+4-Fy2+3"), ("2+3", "-4 - 5"), ("fx12 + fx34", "-1.5*Fy14-5e-1*Fy23")],
)
def test_a_force_may_be_given_as_a_sum(eight, x, y):
    found = read(eight("t,Fx1+2,Fx3+4,Fy1+4,Fy2+3,Fz1,Fz2,Fz3,Fz4"), x=x, y=y)
    assert found.is_exactly(np.array([FORCES[0], -FORCES[1]]))


def test_a_single_part_of_a_force_is_warned_of(eight):
    found = read(eight("t,Fx12,Fx34,Fy14,Fy23,Fz1,Fz2,Fz3,Fz4"), x="Fx12", y="Fy14+Fy23")
    assert "Fx12 is only a part of the force" in found.warnings["part_of_force"]
    assert "Use Fx12+Fx34" in found.warnings["part_of_force"]
    assert "y = 4 (Fy14) + 5 (Fy23)" in found.recording.describe_columns()


def test_four_columns_that_may_be_four_cuts_are_not_summed_unasked(eight):
    with pytest.raises(InputError, match="not clear which columns"):
        read(eight("t,Fx1,Fx2,Fx3,Fx4,Fy1,Fy2,Fy3,Fy4"))


def test_the_only_two_columns_beside_the_time_are_the_forces(named):
    assert read(named("t,a,b", FORCES[:2])).is_exactly(FORCES[:2])


def test_a_factor_turns_volts_into_newtons_for_each_channel(named):
    found = read(named("t,CH1 [V],CH2 [V]", FORCES[:2]), x="200*CH1", y="-100 * CH2")
    assert found.is_exactly(FORCES[:2] * [[200], [-100]])
    assert found.warnings == {}
