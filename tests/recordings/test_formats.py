import contextlib
import sys

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from chipwatch.errors import InputError
from chipwatch.recordings.formats import open_table
from tests.support.files import read, some_forces, text_rows, write_lines

FORCES = some_forces()
NAMES = ("Fx", "Fy", "Fz")


def times(forces):
    return np.arange(forces.shape[1]) / 1e4


def by_name(forces):
    return dict(zip(NAMES, forces, strict=True))


def lvm_segment(forces, x_columns, decimal=".", start=0.0, delta="0.000100"):
    lines = [
        "Channels\t3",
        f"Samples\t{forces.shape[1]}",
        "Y_Unit_Label\tN\tN\tN",
        "Delta_X" + f"\t{delta}" * 3,
    ]
    lines = [line.replace(".", decimal) for line in lines] + [
        "***End_of_Header***",
        "X_Value\tFx\tFy\tFz\tComment",
    ]
    if x_columns == "No":
        return ["", *lines, *("\t" + row for row in text_rows(forces, "\t", decimal, step=None))]
    return ["", *lines, *text_rows(forces, "\t", decimal, start=start)]


def lvm(path, forces, x_columns="One", decimal=".", more=()):
    top = ["LabVIEW Measurement\t", "Separator\tTab", "Multi_Headings\tYes", f"X_Columns\t{x_columns}"]
    write_lines(
        path, [*top, "***End_of_Header***", *lvm_segment(forces, x_columns, decimal), *more], end="\r\n"
    )


def tdms(path, forces, segments=2):
    properties = {"wf_increment": 1e-4, "unit_string": "kN"}
    with TdmsWriter(path) as writer:
        for part in np.array_split(forces / 1000, segments, axis=1):
            writer.write_segment([ChannelObject("Table", n, v, properties) for n, v in by_name(part).items()])


def workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def sheet_rows(forces):
    return [["Time", *NAMES], *np.vstack([times(forces), forces]).T.tolist()]


WRITERS = {
    "time.lvm": lvm,
    "commas.lvm": lambda path, f: lvm(path, f, "No", ","),
    "cut.tdms": tdms,
    "vectors.mat": lambda path, f: savemat(path, by_name(f) | {"Fs": 10_000, "note": "steel"}),
    "structure.mat": lambda path, f: savemat(
        path, {"run": by_name(f) | {"t": times(f)}}, do_compression=True
    ),
    "old.mat": lambda path, f: savemat(path, by_name(f) | {"dt": 1e-4}, format="4"),
    "matrix.mat": lambda path, f: savemat(path, {"data": np.vstack([times(f), f]).T}),
    "rows.npy": lambda path, f: np.save(path, np.vstack([times(f), f]).T.copy()),
    "columns.npy": lambda path, f: np.save(path, np.vstack([times(f), f]).astype(">f8")),
    "fields.npy": lambda path, f: np.save(path, np.rec.fromarrays([times(f), *f], names=["time_s", *NAMES])),
    "cut.npz": lambda path, f: np.savez_compressed(path, sample_rate_hz=10_000, **by_name(f)),
    "cut.xlsx": lambda path, f: workbook(
        path, Notes=[["Speed", 3000], ["steel"]], Data=sheet_rows(np.asarray(f))
    ),
}
NUMBERED = ("matrix.mat", "rows.npy", "columns.npy")


def read_written(path):
    choice = {"x": "2", "y": "3", "z": "4"} if path.name in NUMBERED else {}
    return read(path, **choice)


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=5)
@given(
    forces=st.integers(6, 40).flatmap(
        lambda n: arrays(np.float64, (3, n), elements=st.floats(-5e4, 5e4).map(lambda v: round(v, 3)))
    )
)
def test_forces_and_rate_survive_a_round_trip(tmp_path_factory, name, forces):
    path = tmp_path_factory.mktemp("trip") / name
    WRITERS[name](path, forces)
    found = read_written(path)
    assert found.is_exactly(forces)
    assert found.warnings == {}


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_off_file_gives_its_true_beginning_and_a_warning_or_is_refused(tmp_path, name):
    WRITERS[name](tmp_path / name, FORCES)
    data = (tmp_path / name).read_bytes()
    for length in np.linspace(1, len(data) - 5, 14, dtype=int):
        path = tmp_path / str(length) / name
        path.parent.mkdir()
        path.write_bytes(data[:length])
        with contextlib.suppress(InputError):
            found = read_written(path)
            assert found.is_exactly(FORCES[: len(found.forces), : len(found.index)])
            assert found.warnings.keys() & {"cut_off", "short_file"}


@pytest.mark.parametrize("name", ["time.lvm", "cut.tdms", "rows.npy", "fields.npy"])
def test_formats_written_in_order_keep_what_came_before_the_cut(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, FORCES)
    path.write_bytes(path.read_bytes()[:-100])
    assert 100 < len(read_written(path).index) < 120


@pytest.mark.parametrize("name", ["cut.tdms", "vectors.mat", "cut.npz", "cut.xlsx", "time.lvm"])
def test_the_content_decides_the_format_and_not_the_extension(tmp_path, name):
    WRITERS[name](tmp_path / name, FORCES)
    assert read((tmp_path / name).rename(tmp_path / "cut.csv")).is_exactly(FORCES)


def test_the_headers_between_lvm_segments_are_skipped_and_their_pause_is_a_gap(tmp_path):
    lvm(tmp_path / "a.lvm", FORCES, more=lvm_segment(FORCES, "One", start=0.02))
    assert read(tmp_path / "a.lvm").index.tolist() == [*range(120), *range(200, 320)]


def test_lvm_segments_at_different_rates_are_refused(tmp_path):
    lvm(tmp_path / "a.lvm", FORCES, "No", more=lvm_segment(FORCES, "No", delta="0.000200"))
    with pytest.raises(InputError, match=r"Delta_X changes from 0\.000100 to 0\.000200"):
        read(tmp_path / "a.lvm")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("Fx\tFy", "Fy\tFx", "channels change from Fx, Fy, Fz to Fy, Fx, Fz"), ("\tN", "\tkN", "units change")],
)
def test_lvm_segments_with_other_channels_or_units_are_refused(tmp_path, old, new, cause):
    later = [line.replace(old, new) for line in lvm_segment(FORCES, "One", start=0.012)]
    lvm(tmp_path / "a.lvm", FORCES, more=later)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.lvm")


@pytest.mark.parametrize(
    ("later", "cause"),
    [({"wf_increment": 2e-5}, "from 10000 Hz to 50000 Hz"), ({"unit_string": "kN"}, "from N to kN")],
)
def test_a_tdms_channel_whose_rate_or_unit_changes_is_refused_by_name(tmp_path, later, cause):
    usual = {"wf_increment": 1e-4, "unit_string": "N"}
    with TdmsWriter(tmp_path / "a.tdms") as writer:
        for change in ({}, later, {}):
            objects = [ChannelObject("Table", "Fz", FORCES[2], usual | change)]
            objects += [ChannelObject("Table", NAMES[i], FORCES[i], usual) for i in (0, 1)]
            writer.write_segment(objects)
    with pytest.raises(InputError, match=rf"3? \(Fz\): .*{cause}"):
        read(tmp_path / "a.tdms")
    assert read(tmp_path / "a.tdms", z="none").is_exactly(np.tile(FORCES[:2], 3))


@pytest.mark.parametrize("segments", [1, 3, 50])
def test_tdms_writes_of_any_size_are_read_in_order(tmp_path, segments):
    forces = some_forces(40_000)
    tdms(tmp_path / "a.tdms", forces, segments)
    assert read(tmp_path / "a.tdms").is_exactly(forces)


def structs(*members):
    array = np.empty(len(members), dtype=[(field, object) for field in members[0]])
    for at, member in enumerate(members):
        array[at] = tuple(member.values())
    return array


@pytest.mark.parametrize(
    ("members", "choice"),
    [
        (
            [{"name": name, "unit": "kN", "values": force / 1e3} for name, force in by_name(FORCES).items()],
            {},
        ),
        ([dict(zip(NAMES, sample, strict=True)) for sample in FORCES.T], {}),
        ([by_name(-FORCES), by_name(FORCES)], {axis: f"run(2)/F{axis}" for axis in "xyz"}),
    ],
    ids=["a channel each", "a sample each", "a measurement each"],
)
def test_a_matlab_struct_array_is_read(tmp_path, members, choice):
    savemat(tmp_path / "a.mat", {"run": structs(*members), "fs": 1e4})
    assert read(tmp_path / "a.mat", **choice).is_exactly(FORCES)


def test_a_matlab_file_that_crashes_the_library_gets_a_message_and_the_next_is_read(tmp_path):
    WRITERS["vectors.mat"](tmp_path / "a.mat", FORCES)
    data = bytearray((tmp_path / "a.mat").read_bytes())
    data[data.index(b"Fx") + 4] = 0  # the type of the first vector's numbers
    (tmp_path / "b.mat").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / "b.mat")
    assert read(tmp_path / "a.mat").is_exactly(FORCES)


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_field_names_in_any_script_survive_in_npy(tmp_path):
    np.save(
        tmp_path / "a.npy", np.rec.fromarrays([times(FORCES), *FORCES[:2]], names=["时间", "力x", "Сила"])
    )
    assert read(tmp_path / "a.npy", x="力x", y="Сила").is_exactly(FORCES[:2])


def test_a_rounded_delta_x_agrees_with_the_true_rate_in_the_configuration(tmp_path):
    write_lines(tmp_path / "a.lvm", ["LabVIEW Measurement", *lvm_segment(FORCES, "No", delta="0.000098")])
    assert read(tmp_path / "a.lvm", "sample_rate_hz = 10240").is_exactly(FORCES, 10_240)
    assert "10152 to 10256 Hz" in read(tmp_path / "a.lvm").warnings["rounded_rate"]


def test_tdms_groups_are_told_apart_by_name_and_their_rates_may_not_be_mixed(tmp_path):
    with TdmsWriter(tmp_path / "a.tdms") as writer:
        for group, step in (("slow", 2e-4), ("fast", 1e-4)):
            channels = by_name(FORCES).items()
            writer.write_segment([ChannelObject(group, n, v, {"wf_increment": step}) for n, v in channels])
    assert read(tmp_path / "a.tdms", x="slow/Fx", y="slow/Fy").is_exactly(FORCES[:2], 5000)
    with pytest.raises(InputError, match="differ in sample rate"):
        read(tmp_path / "a.tdms", x="slow/Fx", y="fast/Fy")


def test_a_workbook_with_several_recordings_needs_the_sheet_named(tmp_path):
    workbook(tmp_path / "a.xlsx", First=sheet_rows(FORCES), Second=sheet_rows(-FORCES))
    with pytest.raises(InputError, match="--sheet: First, Second"):
        read(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx", sheet="second").is_exactly(-FORCES)


def test_a_sheet_with_a_margin_and_numbers_stored_as_text_gives_the_clean_result(tmp_path):
    rows = [[None, *(str(cell).replace(".", ",") for cell in row)] for row in sheet_rows(FORCES)]
    workbook(tmp_path / "a.xlsx", Data=[[], *rows])
    assert read(tmp_path / "a.xlsx", x="2", y="3", z="4").is_exactly(FORCES)


def test_pickled_objects_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"Fx": 1}]))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "a.npy")
    np.savez(tmp_path / "a.npz", notes=np.array([{"by": "hand"}]), fs=1e4, **by_name(FORCES))
    assert read(tmp_path / "a.npz").is_exactly(FORCES)


@pytest.mark.parametrize(
    ("name", "data", "advice"),
    [
        ("a.DWD", b"\1\2\3", "Open it in DynoWare.*Export"),
        ("a.mat", b"MATLAB 7.3 MAT-file" + bytes(600), "-v7"),
        ("a.xls", b"\xd0\xcf\x11\xe0" + bytes(60), r"Save it as \.xlsx"),
        ("a.bin", bytes(range(256)) * 8, "binary data"),
    ],
)
def test_a_format_that_is_not_read_gets_told_what_to_do(tmp_path, name, data, advice):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=advice):
        open_table(tmp_path / name)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    tdms(tmp_path / "a.tdms", FORCES)
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(InputError, match="`files` extra"):
        open_table(tmp_path / "a.tdms")


def test_every_public_text_sample_gives_the_numbers_that_a_plain_split_does(recordings):
    patterns = ("*/*.csv", "*/*.dat", "*/*.lvm", "../formats/lvm/*.lvm")
    paths = [path for pattern in patterns for path in recordings.glob(pattern)]
    paths.remove(recordings / "tool-life/lives.csv")  # a table of means, and no recording
    assert len(paths) >= 13
    for path in paths:
        lines = path.read_text("latin-1").splitlines()
        titles = [
            n + 1 for n, line in enumerate(lines) if line.startswith(("X_Value", "s,N", "Time", "force"))
        ]
        start = max(titles, default=0)
        rows = [line.split("," if path.suffix == ".csv" else "\t") for line in lines[start:] if line]
        wanted = [n for n, cell in enumerate(rows[0]) if cell[-1:].isdigit()]
        table = open_table(path)
        assert [n for n, column in enumerate(table.columns) if column.has_numbers] == wanted
        expected = [[float(row[n].replace(",", ".")) for n in wanted] for row in rows]
        assert np.vstack([chunk.values for chunk in table.chunks(wanted)]).tolist() == expected
