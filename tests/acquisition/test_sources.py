"""Each source by itself: against the simulated amplifier, the stand-in for NI's driver, and a real pipe."""

import json
import os
import struct
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nidaqmx.constants import TerminalConfiguration

from chipwatch.acquisition.link import LinkError
from chipwatch.acquisition.settings import SourceSettings
from chipwatch.acquisition.sources.labamp_frames import FrameReader
from chipwatch.acquisition.sources.source import TextSource, open_source
from chipwatch.acquisition.sources.text import PipedText
from chipwatch.errors import InputError
from chipwatch.recordings.columns import Choice
from chipwatch.recordings.config_file import Settings
from chipwatch_sim import Scenario
from chipwatch_sim.machine import labamp
from tests.support.ni import Driver

SESSION = Settings.of(Scenario().session_config().model_dump(exclude_defaults=True))
VOLTS = np.arange(3 * 20_000.0).reshape(3, -1)


def source(name, session=SESSION, **keys):
    return open_source(name, session, SourceSettings(**keys))


def ni(name="ni:Dev1/ai0:2", **keys):
    return source(name, SESSION.changed("signal", scale=100), **{"x": "ai0", "y": "-ai2"} | keys)


@pytest.fixture
def amplifier():
    with labamp.LabAmp("127.0.0.1", 0, 1e4, ["Fx", "Fy", "Fz", "Pulse"]) as running:
        running.url = f"labamp://127.0.0.1:{running.port}"
        yield running


def frame(sequence, index=None, scans=4, event=None, order="<"):
    """As the manual lays it out; two channels at 10 kHz."""
    if event is None:
        body = struct.pack(
            f"{order}QI{2 * scans}f", *divmod(10**18 + index * 10**5, 10**9), *range(2 * scans)
        )
    else:
        body = struct.pack(f"{order}BBH", 1, 0, event)
    kind = int(event is None)
    return struct.pack(f"{order}HHIIHH", 1, kind, 16 + len(body), sequence, 1, kind) + body


def indices(*frames):
    return [scans.index for scans in FrameReader(2, 1e4).feed(b"".join(frames))]


@given(st.lists(st.integers(0, 180), max_size=6), st.sampled_from("<>"))
def test_frames_are_read_however_the_stream_is_cut_and_in_either_byte_order(cuts, order):
    data, reader = b"".join(frame(n, 4 * n, order=order) for n in range(3)), FrameReader(2, 1e4)
    ends = [0, *sorted(cuts), len(data)]
    scans = [each for a, b in pairwise(ends) for each in reader.feed(data[a:b])]
    assert [each.index for each in scans] == [0, 4, 8]
    assert scans[2].values.tolist() == [[0, 1], [2, 3], [4, 5], [6, 7]]


def test_lost_scans_are_counted_by_the_time_stamps():
    assert indices(frame(0, 0), frame(1, event=labamp.OVERRUN), frame(2, 5)) == [0, 5]
    assert indices(frame(0, 0), frame(3, 12)) == [0, 12]
    assert indices(frame(2**32 - 1, 0), frame(0, 5)) == [0, 4]  # a trimmed clock, as the sequence wraps


def test_setting_the_amplifier_s_clock_makes_no_gap():
    assert indices(frame(0, 0), frame(1, event=labamp.TIME_SKEW), frame(2, 10**8), frame(3, 4)) == [0, 4, 8]


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (b"HTTP/1.1 200 OK\r\n", "version 1"),
        (struct.pack("<HHIIHH", 1, 1, 2**31, 0, 1, 1), "a frame of"),
        (struct.pack("<HHIIHHQIf", 1, 1, 32, 0, 1, 1, 0, 0, 1.0), "whole scans"),
        (frame(0, event=labamp.RECONFIGURED), "reconfigured"),
        (frame(0, 0) + frame(1, 10**9), "jumped"),
    ],
)
def test_a_stream_that_makes_no_sense_is_given_up(data, complaint):
    with pytest.raises(LinkError, match=complaint):
        indices(data)


def test_a_labamp_s_inputs_keep_their_numbers_and_it_is_left_tidy(amplifier):
    with source(amplifier.url, channels=[2, 4], x=4, y="-Fy").connect() as connection:
        amplifier.measure(0, VOLTS[[0, 1, 2, 2], :512])
        amplifier.measure(700, VOLTS[[0, 1, 2, 2], :512])
        first, second = islice(connection.scans, 2)
    assert first.values.T.tolist() == [VOLTS[2, :512].tolist(), (-VOLTS[1, :512]).tolist()]
    assert second.index == 700
    assert not amplifier.running.is_set() and not amplifier.clients


def test_a_labamp_s_mode_is_changed_only_when_told_to(amplifier, caplog):
    amplifier.mode = "RESET"
    with source(amplifier.url).connect():
        assert amplifier.mode == "RESET" and "is in RESET" in caplog.text
    with source(amplifier.url, measure=True).connect():
        pass
    assert amplifier.mode == "MEASURE"


def test_a_5165a_has_no_modes_and_shapes_its_metadata_otherwise(amplifier):
    answer = amplifier.answer

    def as_5165a(method, target, body):
        if "operationMode" in target:
            return 404, b"Not Found"
        status, text = answer(method, target, body)
        if "metadata" in target:
            measurement = json.loads(text)["metadata"]["measurement"]
            measurement["signalProvider"]["signals"].reverse()
            measurement["signalProvider"]["signals"][-1]["unit"] = "kN"
            text = json.dumps({"result": 0, "data": {"metadata": measurement}}).encode()
        return status, text

    amplifier.answer = as_5165a
    with source(amplifier.url, measure=True).connect() as connection:
        amplifier.measure(0, np.array([[1.0], [2], [3], [4]]))
        assert next(connection.scans).values.tolist() == [[1000, 2, 3]]


def test_settings_that_a_labamp_cannot_have_are_refused(amplifier):
    for refused, complaint in [
        (source(amplifier.url, SESSION.changed("signal", sample_rate_hz=12_345)), "signal.sample_rate_hz"),
        (source(amplifier.url, channels=[2, 3], x=1, y=2), "input 1 is not enabled"),
    ]:
        with pytest.raises(InputError, match=complaint), refused.connect():
            pass


@pytest.mark.parametrize("body", [b"<html>", b"[]", b'{"result": 0}', b'{"result": 0, "metadata": 1}'])
def test_something_that_is_no_labamp_is_a_lost_link(amplifier, body):
    amplifier.answer = lambda *_: (200, body)
    with pytest.raises(LinkError), source(amplifier.url).connect():
        pass


def test_an_ni_overrun_is_a_gap_of_exactly_the_lost_samples():
    driver = Driver(VOLTS, overruns={2000: 4321})
    with driver.installed(), ni(range_v=5, terminals="differential").connect() as connection:
        scans = list(islice(connection.scans, 4))
    assert [each.index for each in scans] == [0, 1000, 6321, 7321]
    assert [each.values[0].tolist() for each in scans[2:]] == [[6321, -46321], [7321, -47321]]
    assert (driver.range, driver.terminals) == ((-5, 5), TerminalConfiguration.DIFF.value)
    assert driver.open_tasks == 0


def test_an_ni_device_that_vanishes_can_be_connected_to_again():
    driver = Driver(VOLTS, vanishes_at=1000)
    with driver.installed():
        for complaint in ("not present", "identifier is invalid"):
            with pytest.raises(LinkError, match=complaint), ni().connect() as connection:
                list(connection.scans)
        with ni().connect() as connection:
            assert next(connection.scans).index == 0
    assert driver.open_tasks == 0


def test_settings_that_an_ni_device_cannot_have_are_refused():
    with Driver(VOLTS).installed():
        with pytest.raises(InputError, match="does not exist"), ni("ni:Dev1/ai0:7").connect():
            pass
        with pytest.raises(InputError, match="newtons per V"), source("ni:Dev1/ai0:1").connect():
            pass
    coarse = Driver(VOLTS, clock_hz=51_200)
    with coarse.installed(), pytest.raises(InputError, match="sample_rate_hz = 10240"), ni().connect():
        pass


def piped(tmp_path, data, session=SESSION):
    (tmp_path / "text").write_bytes(data)
    with (tmp_path / "text").open("rb") as file:
        text = TextSource(PipedText(Path("input"), file.fileno()), session, Choice())
        with text.connect() as connection:
            scans = list(connection.scans)
    rows = {each.index + n: row for each in scans for n, row in enumerate(each.values.tolist())}
    return text, rows, " ".join(notice.message for notice in connection.wiring.notices)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_has_the_layouts_units_and_time_column_of_a_file(tmp_path, encoding):
    lines = ["Zeit [ms];Fx [kN];Fy [kN]", *(f"{n / 5:.1f};1,5;-2,5".replace(".", ",") for n in range(900))]
    del lines[801:811]
    unstated = Settings({**SESSION.values, "signal": {}})
    text, rows, _ = piped(tmp_path, "\r\n".join(lines).encode(encoding), unstated)
    assert text.config.signal.sample_rate_hz == 5000
    assert list(rows) == [*range(800), *range(810, 900)] and rows[899] == [1500, -2500]


def test_a_line_that_cannot_be_read_is_a_lost_sample_and_is_named(tmp_path):
    lines = ["Fx,Fy", *["1.25,2.25"] * 700, "1.25,oops", "3.25,4.25", "5.25,"]
    _, rows, said = piped(tmp_path, "\n".join(lines).encode())
    assert list(rows) == [*range(700), 701] and rows[701] == [3.25, 4.25]
    assert "line 702: 'oops'" in said


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (b"", "empty"),
        (b"1.5," * 20_000, "too long"),
        (b"Fx,Fy\n" + b"1.5,2.5\n" * 600 + b"1.5,x\n" * 1000, "'x' in column 2"),
    ],
    ids=["empty", "one line", "another layout"],
)
def test_text_that_holds_no_samples_is_refused(tmp_path, data, complaint):
    with pytest.raises(InputError, match=complaint):
        piped(tmp_path, data)


def test_lines_from_a_pipe_come_without_waiting_for_more():
    reading, writing = os.pipe()
    os.write(writing, b"1.5 2.5\n" * 500)
    with TextSource(PipedText(Path("input"), reading), SESSION, Choice()).connect() as connection:
        assert len(next(connection.scans).values) == 500
        os.write(writing, b"3.5 4.5\n5.5 6")
        assert next(connection.scans).values.tolist() == [[3.5, 4.5]]
        os.write(writing, b".5\n")
        assert next(connection.scans).values.tolist() == [[5.5, 6.5]]
    os.close(reading), os.close(writing)
