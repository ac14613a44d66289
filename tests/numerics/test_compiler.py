import os
import subprocess
import sys
from pathlib import Path

from tests.support.kernels import cache_without

# In processes of their own, since other tests have long since called every kernel here.
SESSIONS = """
from chipwatch.compiler import KERNELS, compile_kernels
from chipwatch.protocol.commands import PredictRequest
from tests.session.test_pipeline import CASES, outputs
from tests.support.cuts import Scenario, run

compile_kernels()
named = {each.instance_class for kernel in KERNELS for each in kernel.signature if hasattr(each, "fields")}
for kind in named:  # so that numba looks at their fields, and does not take them on trust
    del kind._numba_type_
for name in CASES:
    outputs(name, range(0, 16_000, 1777), restart=True)
ringing = {"modes": {"x": [(980, 0.05, 1.0)], "y": [(790, 0.04, 1.0)]}, "air_before_s": 0.1}
for fields in ({"radial_depth_mm": 10}, {"frame": "edge"}, {"axes": ("fy", "fx", "fz")}, ringing):
    for angle in (False, True):
        pipeline = run(Scenario(**fields), angle, size=77).pipeline
        pipeline.profile(), pipeline.waveform(), pipeline.finish()
run(Scenario(duration_s=3)).pipeline.predict(PredictRequest(peak_limit_n=500))
print(len(named) > 5, [(k.name, k.signatures) for k in KERNELS if k.signatures != [k.signature]])
"""
NEEDED = """
from chipwatch.compiler import KERNELS, compile_kernels
from chipwatch_sim import Scenario

compile_kernels(print, Scenario().session_config(estimators=["rls"]))
print(*sorted({each.py_func.__module__.split(".")[-1] for each in KERNELS if not each.signatures}))
"""


def printed(script, **env):
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | env, "text": True}
    return subprocess.check_output([sys.executable, "-c", script], **options).splitlines()


def test_sessions_call_every_kernel_with_the_types_that_it_was_compiled_for():
    assert printed(SESSIONS) == ["True []"]


def test_only_what_a_session_needs_and_the_cache_lacks_is_compiled_with_progress(tmp_path):
    cache_without(tmp_path, "*.zero.*", "*.linalg.approach*", "*.enkf.*")
    *shares, unused = printed(NEEDED, NUMBA_CACHE_DIR=str(tmp_path))
    assert unused == "adaptive band_limit enkf" and not any(tmp_path.glob("*.enkf.*"))
    assert len(shares) == 4 and shares == sorted(shares) and (shares[0], shares[-1]) == ("0.0", "1.0")
    assert any(tmp_path.glob("*.zero.*.kernel"))
