import csv

import pytest

from chipwatch.errors import InputError
from chipwatch.recordings.conditions import Conditions, files_of
from chipwatch_sim import Scenario
from tests.support.files import chipwatch, chipwatch_json, write_lines, write_simulated

SHARP = Scenario(revolutions=60, snr_db=25)
LIFE = {"cut1": 1.0, "cut2": 1.2, "=cut9": 1.25, "cut10": 1.4, "cut11": 1.45}


@pytest.fixture(scope="module")
def life(tmp_path_factory):
    """The second cut is at another feed, and the third file is no recording."""
    folder = tmp_path_factory.mktemp("life")
    for seed, (name, rise) in enumerate(LIFE.items()):
        coefficients = SHARP.sharp_coefficients | {"kt": rise * SHARP.sharp_coefficients["kt"]}
        feed = 0.15 if name == "cut2" else 0.1
        worn = SHARP.replace(coefficients=coefficients, feed_per_tooth_mm=feed, seed=seed)
        write_simulated(folder / f"{name}.npz", worn)
    with (folder / "cut1.toml").open("a") as config:
        config.write("\n[monitoring]\nkc_warning_percent = 15\nkc_alarm_percent = 30\n")
    (folder / "=cut9.npz").rename(folder / "cut9 <b>.npz")
    write_lines(folder / "cut3.csv", ["Dear colleague,", "the file follows."])
    rows = ["File;feed_per_tooth_mm;VB", "cut1.npz;;0,01", "CUT2;0,15;0,06", "cut3.csv;;", "cut9 <b>;;"]
    write_lines(folder / "table.csv", [*rows, "cut10;;0,12", "cut11;;"], "utf-16")
    return ["identify", folder, "--config", folder / "cut1.toml", "--conditions", folder / "table.csv"]


def test_a_folder_is_one_tools_life_in_natural_order_and_a_bad_file_is_named(life):
    result = chipwatch_json(*life)
    passes = result["passes"]
    assert [each["file"].rpartition("/")[2][:-4] for each in passes] == [
        "cut1",
        "cut2",
        "cut9 <b>",
        "cut10",
        "cut11",
    ]
    assert [each["wear"]["kc_percent"] for each in passes] == pytest.approx([0, 20, 25, 40, 45], abs=3)
    assert [each["vb_um"] for each in passes] == [10, 60, None, 120, None]
    assert [(each["kind"], each["message"][:5]) for each in result["events"]] == [
        ("wear_warning", "cut2."),
        ("wear_alarm", "cut10"),
    ]
    assert [each["file"][-8:] for each in result["failures"]] == ["cut3.csv"]
    assert [each["code"] for each in result["warnings"]] == ["bad_file"]


def test_a_series_gives_a_table_a_csv_and_a_report_and_can_be_run_again(life):
    folder = life[1]
    for name in ("first.csv", "second.csv"):
        shown = chipwatch(*life, "--output", folder / name, "--report", folder / "life.html")
    with (folder / "second.csv").open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["cut_feed_per_tooth_mm"] for row in rows] == ["0.1", "0.15", "0.1", "0.1", "0.1"]
    assert all(f"{float(row['kc']):.0f} ± " in shown.stdout for row in rows)
    assert "[3/6] cut3.csv: no result" in shown.stderr
    report = (folder / "life.html").read_text("utf-8")
    assert all(part in report for part in ("Wear curve", "kc over flank wear", "cut9 &lt;b&gt;.npz"))


def test_a_name_like_a_formula_stays_text_in_the_csv(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_simulated(tmp_path / "=1+1.npz", SHARP.replace(revolutions=8))
    chipwatch("identify", "=1+1.npz", "--config", "=1+1.toml", "--passes", "out.csv")
    assert "1,'=1+1.npz," in (tmp_path / "out.csv").read_text()


def test_a_shells_order_is_mended_and_the_users_own_is_kept(tmp_path):
    first, second, tenth = (tmp_path / f"run{n}.csv" for n in (1, 2, 10))
    assert files_of([first, tenth, second]) == [first, second, tenth]
    assert files_of([tenth, second, first]) == [tenth, second, first]
    with pytest.raises(InputError, match="holds no recording"):
        files_of([tmp_path])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["run,VB", "a,1"], "column named file"),
        (["file,VB", "a,1", "A,2"], "line 3: it names a file a second time"),
        (["file,VB", "a,worn"], "line 2: 'worn' is not a number"),
        (["file,VB", "a,0,1"], "line 2: 3 cells"),
    ],
)
def test_a_table_of_conditions_that_is_not_clear_is_refused(tmp_path, lines, cause):
    with pytest.raises(InputError, match=cause):
        Conditions(write_lines(tmp_path / "table.csv", lines))


def test_a_column_or_a_file_that_the_table_does_not_match_is_warned_of(tmp_path):
    table = Conditions(write_lines(tmp_path / "table.csv", ["file,feed,VB [µm],ap [mm]", "a,0.1,2,1.5"]))
    first, second = table.for_files([tmp_path / "a.csv", tmp_path / "b.csv"])
    assert (first.cut, first.vb_um, second.cut) == ({"axial_depth_mm": 1.5}, 2, {})
    assert ["not used: feed" in table.notices[0].message, "no row for b.csv" in table.notices[1].message] == [
        True
    ] * 2
