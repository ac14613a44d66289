"""`chipwatch acquire` and `chipwatch-sim machine` as real processes on loopback."""

import re
import subprocess
import sys
from contextlib import contextmanager
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import tomli_w

from chipwatch_sim.coefficients import specific_force
from tests.support.service import clean_environment, wait_until


def write_toml(path, scenario, **tables):
    """The scenario's session, with acquire's own tables."""
    session = scenario.session_config().model_dump(mode="json", exclude_unset=True, exclude_none=True)
    path.write_text(tomli_w.dumps(session | tables))
    return path


class Running:
    """A process whose output goes to a file."""

    def __init__(self, log, *arguments, stdin=subprocess.DEVNULL):
        self._log = log
        with log.open("wb") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-m", *map(str, arguments)],
                env=clean_environment(),
                stdin=stdin,
                stdout=output,
                stderr=output,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def says(self, pattern):
        def found():
            running = self.process.poll() is None
            match = re.search(pattern, self.output)
            assert match or running, self.output
            return match

        return wait_until(found, what=pattern)

    def succeeds(self):
        assert self.process.wait(200) == 0, self.output
        return self.output


def acquiring(service, source, config, session, *flags, module=("chipwatch",), **options):
    arguments = ["acquire", source, "--config", config, "--session", session, "--url", service.url, *flags]
    return Running(config.with_name(f"{session}.log"), *module, *arguments, **options)


@contextmanager
def simulated_machine(log, *flags):
    ports = ["--labamp-port", 0, "--mtconnect-port", 0]
    with Running(log, "chipwatch_sim", "machine", *ports, *flags) as running:
        running.says("The machining begins")
        urls = dict(re.findall(r"^(\w+).* (\S+://\S+)$", running.output, re.MULTILINE))
        yield SimpleNamespace(
            running=running, labamp=urls["Amplifier"], mtconnect=urls["MTConnect"], opcua=urls.get("OPC")
        )


def follow_machine(service, folder, protocol, flags, session):
    """Run a simulated machine to its end, with its own TOML. Returns what `acquire` said."""
    with Running(folder / f"{session}.toml", "chipwatch_sim", "machine", "--describe", *flags) as described:
        described.succeeds()
    served = [*flags, "--opcua-port", 0] if protocol == "opcua" else flags
    with simulated_machine(folder / f"{session}-machine.log", *served) as machine:
        control = ["--control", getattr(machine, protocol)]
        with acquiring(service, machine.labamp, folder / f"{session}.toml", session, *control) as running:
            machine.running.succeeds()
            running.says("its stream was closed")
            running.process.terminate()
            return running.succeeds()


def share_within(estimates, record, tolerance=0.05, engaged=0.0):
    """The share of the cutting time in which the state is `tracking` and kc is that close to the truth."""
    right = np.zeros(len(record), dtype=bool)
    for estimate, following in pairwise(estimates):
        kc, at = estimate.estimators[estimate.lead].kc, estimate.index - 1
        if estimate.state == "tracking" and kc is not None:
            law = {name: values[at] for name, values in record.coefficients.items()}
            true_kc = specific_force(law, "t", estimate.reference_chip_mm)
            right[estimate.index : following.index] = abs(kc / true_kc - 1) <= tolerance
    return float(right[record.engagement > engaged].mean())


# Three tools along one straight side, and then the first again. Only the second wears.
STRAIGHT_PART = {
    "path": "-6,7;36,7",
    "stock_mm": "30,10",
    "teeth": 3,
    "spindle_rpm": 3000,
    "runout_um": 8,
    "offset_n": "30",
    "snr_db": 20,
    "operation": [
        "tool_number=2,teeth=2,helix_deg=30,spindle_rpm=4000,layers=2,wear_after_s=1.5,wear_percent=115",
        "tool_number=3,teeth=4,axial_depth_mm=1,spindle_rpm=2500",
        "tool_number=1",
    ],
}
