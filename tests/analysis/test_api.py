import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import chipwatch
from chipwatch.errors import InputError
from chipwatch_sim import Scenario, simulate
from tests.support.files import chipwatch_json, write_simulated

CUT = Scenario(revolutions=20)
FX, FY = simulate(CUT).forces
TIME = np.arange(len(FX)) / 1e4
WITHOUT_RATE = CUT.session_config().model_dump(include={"tool", "cut"})


def test_a_path_gives_what_the_command_prints(tmp_path):
    file, _, config = arguments = write_simulated(tmp_path / "a.npz", CUT)
    assert chipwatch.identify(str(file), config).to_dict() == chipwatch_json("identify", *arguments)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ({"Fx": FX.tolist(), "Fy": FY.tolist(), "fs": 1e4}, {}),
        (pd.DataFrame({"Time [ms]": 1e3 * TIME, "Fx": FX, "Fy": FY, "note": "steel"}), {}),
        (pd.DataFrame({"a": FY, "b": -FX}, index=pd.to_timedelta(TIME, "s")), {"x": "-b", "y": "a"}),
        (np.column_stack([TIME, FY, FX]), {"x": 3, "y": 2}),
    ],
    ids=["lists", "frame", "frame indexed by time", "matrix"],
)
def test_data_in_memory_gives_the_same_in_any_container(source, options):
    expected = chipwatch.identify({"fx": FX, "fy": FY}, CUT.session_config())
    assert expected.kc == pytest.approx(simulate(CUT).kc[-1], rel=0.03)
    assert chipwatch.identify(source, WITHOUT_RATE, **options).kc == expected.kc


def test_masked_samples_count_as_missing():
    masked = np.ma.masked_where((TIME > 0.2) & (TIME < 0.201), FX)
    result = chipwatch.identify({"fx": masked, "fy": FY}, CUT.session_config())
    assert result.to_dict()["samples"]["missing"] == masked.mask.sum() > 0


@pytest.mark.parametrize(
    "source", [FX, [FX, FY], 7, None, [], {"fx": "text"}], ids=lambda each: type(each).__name__
)
def test_what_is_no_recording_is_refused_in_words(source):
    with pytest.raises(InputError):
        chipwatch.identify(source, CUT.session_config())


def test_a_result_shows_itself_as_text_as_html_and_as_rows():
    shares = []
    result = chipwatch.identify([{"fx": FX, "fy": FY}] * 2, CUT.session_config(), progress=shares.append)
    assert shares == [0.5, 1.0]
    assert f"{result.kc:.0f} ± " in repr(result)
    assert "Wear curve" in result._repr_html_()
    assert pd.DataFrame(result.rows())["kc"].tolist() == [result.kc] * 2


def test_importing_the_package_and_asking_for_help_load_no_compiler():
    code = "import sys, chipwatch, chipwatch.cli; chipwatch.identify; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
