import json
import shutil
import sqlite3
import struct
import zlib
from contextlib import closing

import pytest

from chipwatch.config import SessionConfig
from chipwatch.errors import CheckpointError
from chipwatch.protocol.commands import CutChange, PredictRequest
from chipwatch.session.pipeline import Pipeline
from chipwatch_sim import simulate
from tests.fixtures.write_store import SQLITE, STORES
from tests.support.cuts import codes, feed, kc
from tests.support.lives import SHOP

WORN = SHOP.replace(duration_s=6, wear_percent=40)
CONFIG = WORN.session_config(monitoring={"warning_percent": 15, "alarm_percent": 30})


def edited(data, change):
    length = struct.unpack_from("<I", data, 10)[0]
    tree = json.loads(data[14 : 14 + length])
    change(tree)
    text = json.dumps(tree).encode()
    body = text + data[14 + length :]
    return data[:6] + struct.pack("<II", zlib.crc32(body), len(text)) + body


@pytest.fixture(scope="module")
def warned():
    record = simulate(WORN)
    result = feed(CONFIG, [CutChange(index=10**6, axial_depth_mm=1), record[:35_000].block()])
    assert result.kinds == ["wear_warning"]
    return result.pipeline, record


def test_another_algorithm_keeps_all_that_is_durable_and_locks_again(warned):
    old, record = warned
    data = edited(old.checkpoint(), lambda tree: tree.update(algorithm="0", transient={"unknown": 1}))
    new = Pipeline.restore(CONFIG, data)
    before, after = old.estimate(), new.estimate()
    assert (after.estimators, after.wear, new.stream) == (before.estimators, before.wear, old.stream)
    assert after.state == "locking" and "carried_over" in codes(after)
    assert new.predict(PredictRequest()).peak_force_n == old.predict(PredictRequest()).peak_force_n
    assert Pipeline.restore(CONFIG, new.checkpoint()).estimate() == after
    events = [each for each in new.push(record[35_000:].block()) if each.type == "event"]
    assert [(each.seq, each.kind) for each in events] == [(2, "wear_alarm")]
    assert kc(new.estimate()) == pytest.approx(record.kc[-1], rel=0.02) and not codes(new.estimate())


@pytest.mark.parametrize(
    "change",
    [
        lambda tree: tree["transient"]["tracker"]["filter"]["belief"]["covariance"]["@"][1].pop(),
        lambda tree: tree["transient"]["tracker"]["repeating"]["sums"]["@"][1].reverse(),
        lambda tree: tree["transient"]["bank"]["memory"]["states"].reverse(),
        lambda tree: tree["durable"]["zero"]["zero_n"].pop(),
        lambda tree: tree["durable"]["stream"].update(next_index="soon"),
    ],
)
def test_a_checkpoint_of_the_wrong_shape_is_refused(warned, change):
    with pytest.raises(CheckpointError, match="does not suit"):
        Pipeline.restore(CONFIG, edited(warned[0].checkpoint(), change))


@pytest.mark.parametrize("folder", sorted(STORES.glob("0.1.0*")), ids=lambda folder: folder.name)
def test_format_1_keeps_every_estimators_coefficients(folder, tmp_path):
    released = json.loads((folder / "sessions.json").read_bytes())
    with closing(sqlite3.connect(shutil.copy(folder / SQLITE, tmp_path))) as db:
        rows = db.execute("SELECT id, config, checkpoint FROM sessions").fetchall()
    for name, config, data in rows:
        now = Pipeline.restore(SessionConfig.model_validate_json(config), data).estimate()
        for estimator, old in released[name]["estimate"]["estimators"].items():
            new = now.estimators[estimator]
            assert (new.coefficients or {}) == pytest.approx(old["coefficients"] or {}, rel=1e-6), name
            assert old["kc"] is None or old["kc_std"] * 0.99 <= new.kc_std < 0.05 * new.kc
    assert len(rows) == len(released)
