"""`chipwatch-sim machine`: a machine for `chipwatch acquire` to connect to."""

import signal
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Annotated

import tomli_w
import typer

from chipwatch.errors import InputError
from chipwatch_sim.cli.flags import Estimators, session_overrides, with_scenario
from chipwatch_sim.machine.labamp import LabAmp
from chipwatch_sim.machine.mtconnect import Agent
from chipwatch_sim.machine.running import Publisher, acquire_config, input_names, run
from chipwatch_sim.scenario import Scenario


def _port(text: str) -> object:
    return typer.Option(min=0, max=65535, help=f"{text} 0 takes a free one.")


@with_scenario
def machine(
    scenario: Scenario,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    labamp_port: Annotated[int, _port("The amplifier's port.")] = 8100,
    mtconnect_port: Annotated[int, _port("The MTConnect agent's port.")] = 5000,
    opcua_port: Annotated[int | None, _port("Serve OPC UA as well, on this port.")] = None,
    describe: Annotated[
        bool, typer.Option("--describe", help="Print the TOML for `chipwatch acquire`, and end.")
    ] = False,
    estimators: Estimators = None,
    fast: Annotated[
        bool, typer.Option("--fast", help="Send the samples flat out. The control cannot be followed then.")
    ] = False,
) -> None:
    """Serve the samples as a Kistler LabAmp, and speed, feed and tool over MTConnect and OPC UA."""
    if describe:
        config = acquire_config(scenario, name="Simulated machine", **session_overrides(estimators))
        typer.echo(tomli_w.dumps(config), nl=False)
        return
    if opcua_port is not None and find_spec("asyncua") is None:
        raise InputError("missing_extra", "--opcua-port needs Chipwatch's `opcua` extra: pip install asyncua")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack:
        unit = "N" if scenario.scale == 1 else "m.u."
        amplifier = LabAmp(host, labamp_port, scenario.sample_rate_hz, input_names(scenario), unit)
        agent = stack.enter_context(Agent(host, mtconnect_port))
        typer.echo(f"MTConnect  http://{host}:{agent.port}")
        controls: list[Publisher] = [agent]
        if opcua_port is not None:
            from chipwatch_sim.machine.opcua import Sinumerik

            controls.append(server := stack.enter_context(Sinumerik(host, opcua_port)))
            typer.echo(f"OPC UA     opc.tcp://{host}:{server.port}")
        typer.echo(f"Amplifier  labamp://{host}:{stack.enter_context(amplifier).port}")
        typer.echo("The machining begins when the amplifier is first read.")
        run(scenario, amplifier, controls, fast)
        typer.echo("The machining is over.")
