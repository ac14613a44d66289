"""`chipwatch acquire`: its CPU time for eight channels at 50 kHz, and a part followed through a control."""

import argparse
import resource
import tempfile
from pathlib import Path

import numpy as np

from benchmarks._load import verdict
from chipwatch_sim import Scenario, simulate
from chipwatch_sim.cli.flags import build_scenario
from chipwatch_sim.machine.running import input_names
from tests.support.machines import (
    STRAIGHT_PART,
    acquiring,
    follow_machine,
    share_within,
    simulated_machine,
    write_toml,
)
from tests.support.service import Service, cpu_s

RATE_HZ = 50_000


def keep_up(service, folder, seconds):
    """The amplifier runs in real time, and drops what waits for 5 s. The other two run flat out."""
    scenario = Scenario(axial=True, sample_rate_hz=RATE_HZ, duration_s=seconds)
    channels = simulate(scenario).forces[[0, 0, 1, 1, 2, 2, 2, 2]] / np.array([[2.0]] * 4 + [[4.0]] * 4)
    np.save(folder / "volts.npy", channels / 100)
    np.savetxt(
        folder / "cut.csv", channels.T, "%.4f", ",", header=",".join(input_names(scenario)), comments=""
    )
    sums = {"x": "1+2", "y": "3+4", "z": "5+6+7+8"}
    in_volts = write_toml(folder / "volts.toml", scenario.replace(scale=100), source=sums)
    config = write_toml(folder / "cut.toml", scenario, source=sums)

    def measure(name, source, config, **options):
        before, served = _children_cpu_s(), cpu_s(service)
        with acquiring(service, source, config, name, "--duration-s", seconds, **options) as running:
            running.succeeds()
        own, served = (_children_cpu_s() - before) / seconds, (cpu_s(service) - served) / seconds
        with service.client() as client:
            counts = client.coefficients(name).samples
        met = own + served < 1 and (counts.received, counts.missing) == (seconds * RATE_HZ, 0)
        print(f"{name:8}{own:9.1%}{served:9.1%}{counts.missing:7}  {verdict(met)}", flush=True)

    print(f"Eight channels at {RATE_HZ} Hz for {seconds} s. Share of one core, start-up included.")
    print(f"{'':8}{'acquire':>9}{'service':>9}{'lost':>7}")
    flags = ["--axial", "--sample-rate-hz", RATE_HZ, "--duration-s", seconds]
    with simulated_machine(folder / "machine.log", *flags) as machine:
        measure("labamp", machine.labamp, config)
    measure("ni", "ni:Dev1/ai0:7", in_volts, module=("tests.support.ni", folder / "volts.npy"))
    with (folder / "cut.csv").open("rb") as text:
        measure("text", "-", config, stdin=text)


def part(service, folder, protocol, straight):
    """In real time: the preset `part`, or three tools on a straight side. Only the second tool wears."""
    preset, given = ("paper", STRAIGHT_PART) if straight else ("part", {})
    flags = [f"--preset={preset}"]
    for name, values in given.items():
        flags += [f"--{name.replace('_', '-')}={value}" for value in np.atleast_1d(values)]
    follow_machine(service, folder, protocol, flags, protocol)
    with service.client() as client:
        estimates, events = list(client.history(protocol)), list(client.events(protocol))
    record = simulate(build_scenario(preset, given))
    share, in_full = (share_within(estimates, record, engaged=least) for least in (0.0, 0.99))
    wear = {each.tool_id: each.wear.kc_percent for each in estimates if each.wear}
    raised = [(each.kind, each.tool_id) for each in events if each.kind != "tool_changed"]
    credited = bool(raised) and set(raised) <= {("wear_warning", "2"), ("wear_alarm", "2")}
    print(f"{protocol:10}kc within 5 % for {share:.1%} of the cutting time; 85 % {verdict(share >= 0.85)}")
    print(f"{'':10}and for {in_full:.1%} of the time with at least the stated arc")
    print(f"{'':10}last wear by tool: {', '.join(f'{tool}: {rise:+.1f} %' for tool, rise in wear.items())}")
    print(f"{'':10}events: {raised}; only wear, of tool 2 alone {verdict(credited)}", flush=True)


def _children_cpu_s():
    """Of those that have ended."""
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=30)
    parser.add_argument("--only", choices=["speed", "mtconnect", "opcua"])
    parser.add_argument("--straight", action="store_true", help="a part without corners")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder, "service")) as service:
        if options.only in (None, "speed"):
            keep_up(service, Path(folder), options.seconds)
        for protocol in ("mtconnect", "opcua"):
            if options.only in (None, protocol):
                part(service, Path(folder), protocol, options.straight)
