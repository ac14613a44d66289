import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from chipwatch.errors import InputError
from chipwatch.recordings.table import CHUNK_ROWS
from tests.support.files import dynoware_header, read, some_forces, text_rows, write_lines

FORCES = some_forces()
NAMES = "Time,Fx,Fy,Fz"
ROWS = text_rows(FORCES)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "cut.csv"


SAVED = {
    "clean": [NAMES, *ROWS],
    "title rows": ["Test 7, steel", "", "Exported,2024-05-03", "Speed,3000", "", NAMES, *ROWS],
    "numbers among the titles": ["1,2,3,4", NAMES, *ROWS],
    "units row": [NAMES, "s,N,N,N", *ROWS],
    "bracketed units row": [NAMES, "[ms],[kN],[kN],[kN]", *text_rows(FORCES / 1e3, step=0.1, form="{:.6f}")],
    "units above the names": ["ms,N,N,N", NAMES, *text_rows(FORCES, step=0.1)],
    "group names": ["Clock,Table,Table,Table", NAMES, *ROWS],
    "rule under the names": [NAMES, "-----,--,--,--", *ROWS],
    "capitals": ["TIME [MS],FX [KN],FY [KN],FZ [KN]", *text_rows(FORCES / 1e3, step=0.1, form="{:.6f}")],
    "suffixed units": ["t_us,Fx_daN,F y/daN,Force Z in daN", *text_rows(FORCES / 10, step=100)],
    "mixed units": ["t,Fx (kN),Fy (N),Fz (N)", *text_rows(FORCES / [[1e3], [1], [1]], form="{:.6f}")],
    "late start": [NAMES, *text_rows(FORCES, start=1234.5)],
    "unix time": [NAMES, *text_rows(FORCES, start=1.7e9)],
    "negative start": [NAMES, *text_rows(FORCES, start=-0.005)],
    "blank rows": [NAMES, "", ROWS[0], "   ", ",,,", *ROWS[1:], ",,,", ""],
    "comments": ["# made by hand", "# " + NAMES, *ROWS[:9], "# paused, 2 s", *ROWS[9:]],
    "remarks": [NAMES, *ROWS[:9], "coolant on", *ROWS[9:], "End of export"],
    "code fence": ["```csv", NAMES, *ROWS, "```"],
    "repeated header": [NAMES, *ROWS[:50], NAMES, *ROWS[50:]],
    "trailing separator": [NAMES + ",", *(row + "," for row in ROWS)],
    "trailing separator on the rows alone": [NAMES, *(row + "," for row in ROWS)],
    "text column": [NAMES + ",Note", *(row + ',"ok, fine"' for row in ROWS)],
    "unnamed remark": [NAMES, ROWS[0] + ",coolant on", *ROWS[1:]],
    "frame index": ["," + NAMES, *(f"{n},{row}" for n, row in enumerate(ROWS))],
    "time last": ["Fz,Fy,Fx,Time", *(",".join(row.split(",")[::-1]) for row in ROWS)],
    "quoted decimal commas": [NAMES, *(f'"{row}"' for row in text_rows(FORCES, '","', ","))],
    "separator line": ["sep=;", "Zeit;Fx;Fy;Fz", *text_rows(FORCES, ";", ",")],
    "spaces after commas": ["Time, Fx, Fy, Fz", *text_rows(FORCES, ", ")],
    "aligned columns": ["  Time [s]  Fx [N] Fy [N] Fz [N]", *text_rows(FORCES, " ", form="{:12.4f}")],
    "tabbed names over spaces": ["Time\tFx\tFy\tFz", *text_rows(FORCES, " ")],
    "typographic minus": [NAMES, *(row.replace("-", "\u2212") for row in ROWS)],
    "thousands commas": ["Time\tFx\tFy\tFz", *text_rows(FORCES, "\t", form="{:,.4f}")],
    "thousands points": [
        "Time;Fx;Fy;Fz",
        *(row.translate(str.maketrans(",.", ".,")) for row in text_rows(FORCES, ";", form="{:,.4f}")),
    ],
    "time of day": [NAMES, *(f"2024-05-03 10:15:0{row}" for row in ROWS)],
    "DynoWare CSV": [*dynoware_header(","), *text_rows(FORCES, form="{:.8g}")],
    "DynoWare TXT": [*dynoware_header("\t"), *text_rows(FORCES, "\t", ",")],
    "DynoWare with the short header": [*dynoware_header(",")[-3:], *ROWS],
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_result(file, form):
    found = read(write_lines(file, SAVED[form]))
    assert found.is_exactly(FORCES)
    assert found.warnings == {}


@settings(max_examples=80)
@given(
    forces=st.integers(4, 30).flatmap(
        lambda n: arrays(np.float64, (3, n), elements=st.floats(-5e4, 5e4).map(lambda v: round(v, 3)))
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    form=st.sampled_from(["{:.4f}", "{:.9e}", "{:.10g}", "{:+.5f}"]),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "gbk"]
    ),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    header=st.sampled_from([[], ["t|fx|fy|fz"], ["Essai é", "", "Time|Fx|Fy|Fz", "s|N|N|N"]]),
    start=st.sampled_from([0, 3, -0.001]),
)
def test_any_table_survives_a_round_trip(tmp_path_factory, forces, marks, form, encoding, end, header, start):
    lines = [line.replace("|", marks[0]) for line in header] + text_rows(
        forces, *marks, start=start, form=form
    )
    file = write_lines(tmp_path_factory.getbasetemp() / "round-trip.txt", lines, encoding, end)
    assert read(file, x="2", y="3", z="4").is_exactly(forces)


@settings(max_examples=150)
@given(
    form=st.sampled_from(sorted(SAVED)),
    edits=st.lists(
        st.tuples(st.integers(0, 700), st.integers(0, 30), st.sampled_from([*b'\0\n\r",;\t .-e9\xff#'])),
        max_size=5,
    ),
    length=st.integers(0, 1500),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, form, edits, length):
    data = bytearray("\n".join(SAVED[form]).encode()[:length])
    for at, count, byte in edits:
        data[at : at + count] = [byte]
    file = tmp_path_factory.getbasetemp() / "damaged.csv"
    file.write_bytes(data)
    with contextlib.suppress(InputError):
        assert (np.diff(read(file).index) > 0).all()


@pytest.mark.parametrize("header", [dynoware_header(","), [NAMES]], ids=["DynoWare", "names"])
@pytest.mark.parametrize("form", ["{:.4f}", "{:.8g}", "{:.6e}"])
def test_commas_as_both_separator_and_decimal_mark_are_read_where_they_pair_up_in_one_way(file, header, form):
    found = read(write_lines(file, [*header, *text_rows(FORCES, ",", ",", start=0.5, form=form)]))
    assert found.is_exactly(FORCES)


def test_a_rare_row_whose_commas_pair_up_in_two_ways_is_a_gap(file):
    rows = text_rows(FORCES, ",", ",")
    rows[50] = "0,0050,197,05,445,55,1599"
    found = read(write_lines(file, [NAMES, *rows]))
    assert found.index.tolist() == [n for n in range(120) if n != 50]
    assert "line 52" in found.warnings["file_gaps"]


@pytest.mark.parametrize(
    "lines",
    [text_rows(FORCES, ",", ","), [NAMES, *text_rows(FORCES.round(1), ",", ",", form="{:.6g}")]],
    ids=["no names", "many whole numbers"],
)
def test_commas_that_do_not_pair_up_are_refused(file, lines):
    with pytest.raises(InputError, match=r"line \d+: the comma is both the separator and the decimal mark"):
        read(write_lines(file, lines), "sample_rate_hz = 10000", x="2", y="3")


def test_whole_numbers_between_commas_are_not_mistaken_for_that(file):
    counts = FORCES.round() + 0
    write_lines(file, text_rows(counts, step=None, form="{:.0f}"))
    assert read(file, "sample_rate_hz = 10000", x="1", y="2", z="3").is_exactly(counts)


def test_a_comma_that_may_mark_thousands_is_refused(file):
    write_lines(file, ["Fx\tFy", "980\t12", "1,020\t15", "1,100\t11"])
    with pytest.raises(InputError, match="line 3: the comma in '1,020' may mark decimals or thousands"):
        read(file, "sample_rate_hz = 10000")


@pytest.mark.parametrize("at", [0, 1, 100])
@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("about 3", "is not a number"),
        ("(2.5)", "is not a number"),
        ('"1,234"', "decimal point"),
        ("1,234.5", "5 cells"),
    ],
)
def test_a_cell_that_is_no_plain_number_is_refused_with_its_line(file, at, cell, cause):
    rows = list(ROWS)
    rows[at] = f"{at / 1e4},{cell},1.5,2.5"
    with pytest.raises(InputError, match=f"line {at + 2}: .*{cause}"):
        read(write_lines(file, [NAMES, *rows]))


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "-", "inf"])
@pytest.mark.parametrize("at", [0, 40])
def test_a_cell_without_a_value_is_a_counted_gap(file, cell, at):
    rows = text_rows(FORCES, step=None)
    rows[at] = f"{cell},1.5,2.5"
    found = read(write_lines(file, ["Fx,Fy,Fz", *rows]), "sample_rate_hz = 10000")
    assert found.index.tolist() == [n for n in range(120) if n != at]
    np.testing.assert_allclose(found.forces, np.delete(FORCES, at, axis=1), rtol=1e-6)
    assert "1 of 120 samples" in found.warnings["file_gaps"]
    assert f"line {at + 2}" in found.warnings["file_gaps"]


@pytest.mark.parametrize("separator", [" ", ","])
def test_a_row_that_lost_a_cell_is_a_gap_and_shifts_nothing(file, separator):
    rows = text_rows(FORCES, separator)
    rows[7] = separator.join(["0.0007", "5.0", "6.0"])
    assert 7 not in read(write_lines(file, rows), x="2", y="3").index


@pytest.mark.parametrize("form", ["{:.4f}", "{:.6e}"])
def test_a_file_cut_anywhere_in_its_last_line_is_read_as_far_as_it_is_whole(file, form):
    rows = text_rows(FORCES, form=form)
    text = "\n".join([NAMES, *rows])
    for lost in range(1, len(rows[-1])):
        file.write_text(text[:-lost])
        found = read(file)
        assert found.is_exactly(FORCES[:, :-1])
        assert "line 121" in found.warnings["cut_off"]
    file.write_text(text)
    assert read(file).is_exactly(FORCES)


def test_the_zero_bytes_that_a_power_cut_leaves_are_not_samples(file):
    file.write_text("\n".join([NAMES, *ROWS]) + "\0" * 100_000)
    found = read(file)
    assert found.is_exactly(FORCES[:, :-1])
    assert "cut_off" in found.warnings


def test_a_header_that_overstates_the_count_adds_a_warning_and_no_samples(file):
    found = read(write_lines(file, [*dynoware_header(",", 50001), *ROWS]))
    assert found.is_exactly(FORCES)
    assert "announces 50001 samples and the file holds 120" in found.warnings["short_file"]


@pytest.mark.parametrize("count", [120, CHUNK_ROWS - 3, CHUNK_ROWS])
def test_each_cycle_is_a_measurement_of_its_own_wherever_it_begins(file, count):
    rows = text_rows(some_forces(count))
    found = read(write_lines(file, [*dynoware_header(","), *rows, "Cycle No:,2", NAMES, "s,N,N,N", *ROWS]))
    assert found.is_exactly(np.hstack([some_forces(count), FORCES]))
    cycles = [(start, sum(map(len, blocks))) for start, blocks in found.recording.cycles()]
    assert cycles == [(0, count), (count, 120)]


def test_a_time_that_steps_back_without_a_header_is_refused_at_its_line(file):
    write_lines(file, [NAMES, *ROWS, *ROWS])
    with pytest.raises(InputError, match="line 122: the time steps back"):
        read(file)
    assert len(read(file, "sample_rate_hz = 10000", time="none").index) == 240


def test_from_and_to_choose_a_stretch_by_the_time_since_the_first_sample(file):
    write_lines(file, [NAMES, *text_rows(FORCES, start=7)])
    found = read(file, from_s=0.002, to_s=0.005)
    assert (found.index.tolist(), found.warnings) == (list(range(20, 50)), {})
    with pytest.raises(InputError, match=r"runs from 0 to 0\.012 s"):
        read(file, from_s=7)
    with pytest.raises(InputError, match="--from comes before --to"):
        read(file, from_s=2, to_s=1)


def test_a_decimal_comma_that_first_appears_deep_in_the_file_is_read(file):
    forces = np.hstack([np.zeros((3, CHUNK_ROWS + 5)), FORCES])
    write_lines(file, ["Fx;Fy;Fz", *text_rows(forces, ";", ",", step=None, form="{:.8g}")])
    assert read(file, "sample_rate_hz = 10000").is_exactly(forces)


def test_the_numbered_header_of_a_data_frame_is_not_a_sample(file):
    assert read(write_lines(file, ["0,1,2,3", *ROWS]), x="2", y="3", z="4").is_exactly(FORCES)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([], "empty"),
        (dynoware_header(","), "no rows of plain numbers"),
        ([NAMES], "no rows of plain numbers"),
        ([NAMES + ",Mz", *(row[: row.rindex(",")] for row in ROWS)], "names 5 columns, but the rows have 3"),
        ([NAMES, *(f"{n / 1e4},,1.5,2.5" for n in range(9))], r"column 2 \(Fx\) is empty"),
        ([",".join(["1.25"] * 10_000)] * 3, "each channel a column"),
    ],
)
def test_a_file_without_usable_samples_says_so(file, lines, cause):
    with pytest.raises(InputError, match=cause):
        read(write_lines(file, lines))
