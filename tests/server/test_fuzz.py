"""Generated requests and messages: none is a server error, and a refused one changes nothing."""

import json
import struct

import pytest
import schemathesis
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from tests.support.service import Service
from tests.support.streams import new_session, raw_producer, receive, stream

CHECKS = [not_a_server_error, status_code_conformance, content_type_conformance, response_schema_conformance]


@pytest.fixture(scope="module")
def target(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("fuzz")) as service:
        yield service
        assert "Traceback" not in service.log


def fuzz(operation, session):
    modes = [operation.as_strategy(generation_mode=mode) for mode in schemathesis.GenerationMode]

    @settings(max_examples=12, suppress_health_check=list(HealthCheck))
    @given(st.one_of(modes), st.integers(0, 3))
    def check(case, keep_id):
        if keep_id < 3 and case.path_parameters:  # or nearly every request would end at 404
            case.path_parameters["id"] = session
        case.call_and_validate(checks=CHECKS, timeout=60)

    check()


def test_schemathesis_finds_no_server_error(target, config, record, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    schema = schemathesis.openapi.from_url(f"{target.url}/openapi.json")
    operations = [result.ok() for result in schema.get_all_operations()]
    assert len(operations) >= 16
    with target.client() as client:
        for operation in operations:
            session = new_session(client, config)
            stream(client, session, record[:4000].messages(4000))
            fuzz(operation, session)


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)
INDEX = st.integers(9000, 12_000) | st.sampled_from([0, -1, 2**53, 2**63, 10**12])
NUMBER = st.floats(0.01, 20) | st.floats() | st.integers()


@st.composite
def json_messages(draw):
    count = draw(st.integers(0, 6))
    channel = st.lists(st.none() | NUMBER, min_size=count, max_size=count)
    conditions = (
        "spindle_rpm",
        "feed_per_tooth_mm",
        "axial_depth_mm",
        "radial_depth_mm",
        "feed_direction_deg",
    )
    kind, required, optional = draw(
        st.sampled_from(
            [
                (
                    "samples",
                    {"index": INDEX, "fx": channel, "fy": channel},
                    {"fz": channel, "angle_deg": channel},
                ),
                ("cut", {}, {"index": INDEX} | dict.fromkeys(conditions, NUMBER)),
                ("tool_change", {}, {"index": INDEX, "baseline": st.fixed_dictionaries({"kc": NUMBER})}),
            ]
        )
    )
    message = {"type": kind} | draw(st.fixed_dictionaries(required, optional=optional))
    message |= draw(st.dictionaries(st.sampled_from([*message, "ft", "other"]), ANYTHING, max_size=1))
    return json.dumps(message)


@st.composite
def binary_messages(draw):
    flags, count = draw(st.integers(0, 4)), draw(st.integers(0, 6))
    size = max(4 * count * (2 + flags.bit_count()) + draw(st.sampled_from([0, 0, 0, -1, 4])), 0)
    header = struct.pack(
        "<2sBBIQ", b"CW", draw(st.sampled_from([1, 1, 1, 2])), flags, count, abs(draw(INDEX))
    )
    return header + draw(st.binary(min_size=size, max_size=size))


@pytest.mark.parametrize(
    "messages", [json_messages() | st.text(), binary_messages() | st.binary()], ids=["json", "binary"]
)
def test_any_message_is_taken_or_refused_and_a_refused_one_changes_nothing(target, config, record, messages):
    """A twin session gets only the messages that were taken, and must stay the same."""
    verdicts = set()

    def exchange(socket, message):
        socket.send(message)
        socket.send('{"type": "flush"}')
        replies = [receive(socket)]
        while replies[-1]["type"] != "flushed":
            replies.append(receive(socket))
        assert all("message_number" in reply for reply in replies if reply["type"] == "error"), replies
        return replies[0]["type"] != "error"

    with target.client() as client:
        sessions = [new_session(client, config) for _ in range(2)]
        for session in sessions:
            stream(client, session, record.messages(5000))
        with raw_producer(target, sessions[0]) as fuzzed, raw_producer(target, sessions[1]) as twin:

            @settings(max_examples=80, suppress_health_check=list(HealthCheck))
            @given(messages)
            def check(message):
                verdicts.add(taken := exchange(fuzzed, message))
                if taken:
                    assert exchange(twin, message)
                one, two = (client.session(session) for session in sessions)
                one.estimate.at = two.estimate.at

                assert (one.estimate, one.cut, one.event_count) == (two.estimate, two.cut, two.event_count)

            check()
    assert verdicts == {True, False}
