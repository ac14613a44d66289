"""`python -m benchmarks` runs every benchmark; `python -m benchmarks NAME [FLAGS]` runs one.

A benchmark is a module of this package with a `main()`. Modules whose names start with an underscore
are shared parts. Each benchmark gets a process of its own, so that none warms or bloats the next.
"""

import os
import pkgutil
import platform
import subprocess
import sys
from pathlib import Path

# The full eight hours of signal, and the full 200 rounds, are run by name.
FLAGS_IN_A_FULL_RUN = {"soak": ["--hours", "0.25"], "faults": ["--rounds", "20"]}


def names():
    found = pkgutil.iter_modules([str(Path(__file__).parent)])
    return sorted(module.name for module in found if not module.name.startswith("_"))


def run(name, flags):
    print(f"\n== python -m benchmarks {' '.join([name, *flags])}", flush=True)
    code = f"import sys; sys.argv[0] = {name!r}; from benchmarks.{name} import main; main()"
    return subprocess.run([sys.executable, "-c", code, *flags], cwd=Path(__file__).parents[1]).returncode


def main():
    name, *flags = sys.argv[1:] or [None]
    if name is not None and name not in names():
        sys.exit(f"usage: python -m benchmarks [{' | '.join(names())}] [FLAGS]")
    system = f"{platform.system()} {platform.machine()}"
    print(f"Python {platform.python_version()}, {system}, {os.cpu_count()} cores")
    chosen = {name: flags} if name else {each: FLAGS_IN_A_FULL_RUN.get(each, []) for each in names()}
    if failed := [each for each, its_flags in chosen.items() if run(each, its_flags)]:
        sys.exit(f"\nFailed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
