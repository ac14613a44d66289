import os
import subprocess
import sys
from pathlib import Path

from tests.support.kernels import cache_without

INNER = """
from chipwatch.numerics.compiled import inner
GAIN = {gain}

@inner
def scaled(x):
    return GAIN * x + {offset}
"""
OUTER = """
from chipwatch.numerics.compiled import kernel
from inner import scaled

@kernel
def twice(x: int):
    return 2 * scaled(x)

print(twice(10), sum(twice.stats.cache_hits.values()))
"""


def test_a_cached_kernel_is_reused_unless_it_is_damaged_or_what_it_calls_has_changed(tmp_path):
    def result_and_hits(**version):
        (tmp_path / "inner.py").write_text(INNER.format(**version))
        options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}
        return subprocess.check_output([sys.executable, "-B", "outer.py"], text=True, **options).strip()

    (tmp_path / "outer.py").write_text(OUTER)
    assert result_and_hits(gain=1, offset=0) == "20 0"
    assert result_and_hits(gain=1, offset=0) == "20 1"
    assert result_and_hits(gain=3, offset=0) == "60 0"
    assert result_and_hits(gain=3, offset=5) == "70 0"
    assert result_and_hits(gain=1, offset=0) == "20 1"

    unused = tmp_path / "cache" / "old.kernel"
    for file in (tmp_path / "cache").iterdir():
        file.write_bytes(file.read_bytes()[:100])
    unused.touch()
    os.utime(unused, (0, 0))
    assert result_and_hits(gain=1, offset=0) == "20 0" and not unused.exists()


ENSEMBLE = """
import hashlib
from chipwatch_sim import Scenario
from tests.support.problems import Bench

bench = Bench(Scenario(revolutions=3))
estimator = bench.estimator("enkf_star")
estimator.update(bench.samples())
print(hashlib.sha256(estimator.state).hexdigest())
"""


def test_a_kernel_gives_the_same_bits_when_it_is_compiled_and_when_it_is_loaded(tmp_path):
    cache_without(tmp_path, "*.enkf._run*")
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}}
    compiled, loaded = (
        subprocess.check_output([sys.executable, "-c", ENSEMBLE], **options) for _ in range(2)
    )
    assert any(tmp_path.glob("*enkf._run*.kernel"))
    assert compiled == loaded
