import pytest
from asyncua import ua

from chipwatch.bridges.opcua.values import variables
from chipwatch.protocol.api import SessionInfo
from chipwatch.protocol.results import Estimate, Identified, Notice, SampleCounts


def by_path(config, state="tracking", warning=None, stale=False):
    estimate = Estimate(
        index=100,
        time_s=0.01,
        state=state,
        lead="adaptive",
        estimators={"adaptive": Identified(coefficients={"kt": 1700.0, "mt": 0.0}, kc=2900.0)},
        reference_chip_mm=0.05,
        samples=SampleCounts(),
        warnings=[Notice(code=warning, message="")] if warning else [],
    )
    info = SessionInfo.model_construct(id="a", config=config, event_count=0, estimate=estimate)
    return {each.path: each for each in variables(info, stale)}


@pytest.mark.parametrize(
    ("case", "of_kc", "of_kt"),
    [
        ({}, "Good", "Good"),
        ({"warning": "storage_failed"}, "Good", "Good"),
        ({"warning": "not_separable"}, "Good", "UncertainSensorNotAccurate"),
        ({"warning": "poor_fit"}, "UncertainSensorNotAccurate", None),
        ({"warning": "load_changing"}, "UncertainSensorNotAccurate", None),
        ({"warning": "one_that_a_later_version_adds"}, "UncertainSensorNotAccurate", None),
        ({"state": "air"}, "UncertainLastUsableValue", None),
        ({"state": "locking", "warning": "lock_lost"}, "UncertainLastUsableValue", None),
        ({"stale": True}, "UncertainNoCommunicationLastUsableValue", None),
    ],
)
def test_a_value_is_good_only_while_it_is_tracked_fresh_and_undoubted(config, case, of_kc, of_kt):
    names = {path: ua.StatusCode(each.status).name for path, each in by_path(config, **case).items()}
    assert names["kc"] == of_kc
    assert names["coefficients/kt"] == names["coefficients/mt"] == (of_kt or of_kc)
    assert names["coefficients/ka"] == names["wear/kc_percent"] == "BadWaitingForInitialData"


def test_each_coefficient_has_its_unit(config):
    found = by_path(config) | by_path(config.model_copy(update={"model": "altintas"}))
    units = {name: found[f"coefficients/{name}"].unit.symbol for name in ("kt", "ma", "ktc", "kre")}
    assert units == {"kt": "N/mm²", "ma": "1", "ktc": "N/mm²", "kre": "N/mm"}
