import subprocess
import sys
from pathlib import Path

# In a process of its own, since other tests have long since called every kernel here.
SCRIPT = """
import gc
from chipwatch.session.warm_up import warm_up
from chipwatch.protocol.commands import PredictRequest
from tests.session.test_pipeline import CASES, outputs
from tests.support.cuts import Scenario, run

def compiled():
    found = [each for each in gc.get_objects() if type(each).__name__ == "CPUDispatcher"]
    return {(each.py_func.__qualname__, str(types)) for each in found for types in each.signatures}

warm_up()
before = compiled()
for name in CASES:
    outputs(name, range(0, 16_000, 1777), restart=True)
for fields in ({"radial_depth_mm": 10}, {"frame": "edge"}, {"axes": ("fy", "fx", "fz")}):
    for angle in (False, True):
        pipeline = run(Scenario(**fields), angle, size=77).pipeline
        pipeline.profile(), pipeline.waveform(), pipeline.finish()
run(Scenario(duration_s=3)).pipeline.predict(PredictRequest(peak_limit_n=500))
print(len(before) > 30, sorted(compiled() - before))
"""


def test_after_the_warm_up_no_session_waits_for_the_compiler():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.stdout.strip() == "True []", done.stderr
