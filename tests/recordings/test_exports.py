import numpy as np
import pytest

from chipwatch.recordings.formats import open_table
from tests.support.files import read, some_forces, text_rows, write_lines

FORCES = some_forces()[:2]
ROWS = text_rows(FORCES, start=-0.002)
BARE = text_rows(FORCES, step=None)


def tektronix():
    def side(source):
        settings = ["Record Length,120", "Sample Interval,1e-4", ",", f"Source,{source}", "Vertical Units,V"]
        return settings + [","] * 115

    cells = zip(side("CH1"), side("CH2"), (row.split(",") for row in ROWS), strict=True)
    return [f"{first},,{t},{x},,{second},,{t},{y}," for first, second, (t, x, y) in cells]


OSCILLOSCOPES = {
    "Keysight": (["x-axis,1,2", "second,Volt,Volt", *ROWS], ["1", "2"]),
    "Rigol": (["CH1,CH2,Start,Increment,", "Volt,Volt,-0.1,1e-04", *(f"{r}," for r in BARE)], ["CH1", "CH2"]),
    "Rigol with a counter": (
        [
            "X,CH1,CH2,Start,Increment,",
            "Sequence,Volt,Volt,0,1e-4",
            *(f"{n},{r}," for n, r in enumerate(BARE)),
        ],
        ["CH1", "CH2"],
    ),
    "Tektronix": (tektronix(), ["CH1", "CH2"]),
}


@pytest.mark.parametrize("make", OSCILLOSCOPES)
def test_an_oscilloscopes_export_keeps_its_names_units_and_rate(tmp_path, make):
    lines, (x, y) = OSCILLOSCOPES[make]
    file = write_lines(tmp_path / "a.csv", lines)
    assert "taken as newtons" in read(file).warnings["unit"]
    assert read(file, scale=100.0).is_exactly(FORCES)
    assert read(file, x=y, y=f"-{x}").is_exactly(np.array([FORCES[1], -FORCES[0]]))


@pytest.mark.parametrize("make", ["Rigol", "Rigol with a counter"])
def test_a_rigol_export_keeps_its_units_and_rate_with_its_columns_reversed(tmp_path, make):
    rows = [line.split(",") for line in OSCILLOSCOPES[make][0]]
    padded = (row + [""] * (len(rows[0]) - len(row)) for row in rows)
    file = write_lines(tmp_path / "a.csv", [",".join(row[::-1]) for row in padded])
    assert "taken as newtons" in read(file, x="CH1", y="CH2").warnings["unit"]
    assert read(file, x="CH1", y="CH2", scale=100.0).is_exactly(FORCES)


def test_catmans_names_and_units_are_found_far_above_the_samples(tmp_path):
    lines = ["HBM_CATMAN_DATAFILE_40", "", "CHANNELS: 3", "Time CH=1\tFx CH=2\tFy CH=3", "s\tkN\tkN"]
    lines += ["\t".join([text] * 3) for text in ["dt =0.1 ms", "0  Tare", "Sensor: None"] * 4]
    rows = text_rows(FORCES / 1e3, "\t", form="{:.6f}")
    assert read(write_lines(tmp_path / "a.txt", [*lines, "", *rows])).is_exactly(FORCES)


@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("dynoware_8_channels.csv", None),
        ("dynoware3_comma_comma.csv", None),
        ("dynoware_two_cycles.csv", None),
        ("catman.txt", None),
        ("rigol_no_time.csv", 100.0),
        ("rigol_sequence.csv", 100.0),
        ("keysight.csv", 100.0),
    ],
)
def test_each_sample_export_holds_the_plain_files_forces(recordings, tmp_path, name, scale):
    folder = recordings.parent / "formats/exports"
    plain = np.loadtxt(folder / "plain.csv", delimiter=",", skiprows=1)[:, 1:3].T
    config = write_lines(tmp_path / "a.toml", (folder / "cut.toml").read_text().split("\n")[:-2])
    found = read(folder / name, config=config, scale=scale)
    first = found.index < 2000
    assert (found.rate, first.sum() >= 1999) == (10_000, True)
    assert found.forces[:2, first] * (scale or 1) == pytest.approx(plain[:, found.index[first]], abs=0.51)


def test_the_tektronix_sample_is_one_channel_in_volts(recordings):
    table = open_table(recordings.parent / "formats/exports/tektronix_side_header.csv")
    assert [(column.label, column.unit) for column in table.columns] == [("Time", "s"), ("CH1", "V")]
