"""`chipwatch serve`. Every flag defaults to None, so that its `CHIPWATCH_*` variable can apply."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _option(panel: str, text: str, default: str | bool = False, *names: str) -> Any:
    return typer.Option(*names, help=text, show_default=default, rich_help_panel=panel)


def serve(
    host: Annotated[str | None, _option("Service", "Address to listen on.", "127.0.0.1")] = None,
    port: Annotated[int | None, _option("Service", "Port; 0 picks a free one.", "8000")] = None,
    data_dir: Annotated[
        Path | None, _option("Service", "Folder of the store.", "the user's data folder")
    ] = None,
    log_level: Annotated[str | None, _option("Service", "debug, info, warning or error.", "info")] = None,
    workers: Annotated[int | None, _option("Service", "Processes that compute the sessions.", "1")] = None,
    no_pinning: Annotated[bool, _option("Service", "Has no effect.", False, "--no-pinning")] = False,
    token: Annotated[
        str | None, _option("Access", "Token to read and write. Safer as CHIPWATCH_TOKEN.")
    ] = None,
    read_token: Annotated[str | None, _option("Access", "A second token, to read only.")] = None,
    no_auth: Annotated[
        bool, _option("Access", "Listen beyond loopback without a token.", False, "--no-auth")
    ] = False,
    allowed_hosts: Annotated[
        str | None, _option("Access", "More names of this service, with commas.")
    ] = None,
    allowed_origins: Annotated[
        str | None, _option("Access", "Other sites that may use it, with commas.")
    ] = None,
    root_path: Annotated[str | None, _option("Access", "The path that a proxy adds, such as /mill.")] = None,
    tls_cert: Annotated[Path | None, _option("Access", "PEM certificate, for https and wss.")] = None,
    tls_key: Annotated[Path | None, _option("Access", "Its key, if not in the same file.")] = None,
    retention: Annotated[
        int | None, _option("Limits", "Newest estimates of a session that are not thinned.", "2000000")
    ] = None,
    max_store_mb: Annotated[
        int | None, _option("Limits", "Thin history to keep the store this small.", "no limit")
    ] = None,
    checkpoint_interval_s: Annotated[
        float | None, _option("Limits", "Time between checkpoints.", "1")
    ] = None,
    max_sessions: Annotated[int | None, _option("Limits", "Most sessions in the store.", "256")] = None,
    max_subscribers: Annotated[int | None, _option("Limits", "Most subscribers in all.", "512")] = None,
    client_timeout_s: Annotated[
        float | None, _option("Limits", "Drop a socket silent for so long.", "60")
    ] = None,
    mqtt: Annotated[
        str | None, _option("Plant", "Publish to this broker: mqtt://USER:PASSWORD@HOST, or mqtts://.")
    ] = None,
    mqtt_prefix: Annotated[str | None, _option("Plant", "Start of every topic.", "chipwatch")] = None,
    mqtt_interval_s: Annotated[float | None, _option("Plant", "Time between estimates.", "1")] = None,
    mqtt_version: Annotated[str | None, _option("Plant", "5, or 3.1.1 for an old broker.", "5")] = None,
    mqtt_ca: Annotated[Path | None, _option("Plant", "PEM authority of the broker.", "the system's")] = None,
    mqtt_cert: Annotated[Path | None, _option("Plant", "PEM certificate to show the broker.")] = None,
    mqtt_key: Annotated[Path | None, _option("Plant", "Its key, if not in the same file.")] = None,
    opcua: Annotated[str | None, _option("Plant", "Serve OPC UA here: opc.tcp://127.0.0.1:4840.")] = None,
    opcua_interval_s: Annotated[float | None, _option("Plant", "Time between values.", "0.5")] = None,
    opcua_cert: Annotated[Path | None, _option("Plant", "PEM certificate, to encrypt OPC UA.")] = None,
    opcua_key: Annotated[Path | None, _option("Plant", "Its key, if not in the same file.")] = None,
    stale_after_s: Annotated[
        float | None, _option("Plant", "MQTT and OPC UA call a session stale after so long a silence.", "3")
    ] = None,
    nats: Annotated[
        str | None, _option("Plant", "Share the sessions with other nodes: nats://HOST, several with commas.")
    ] = None,
    nats_ca: Annotated[Path | None, _option("Plant", "PEM authority, for tls://.", "the system's")] = None,
    nats_replicas: Annotated[int | None, _option("Plant", "Copies of a new store in NATS.", "1")] = None,
    lenient_ca: Annotated[
        bool,
        _option(
            "Plant",
            "Accept home-made certificates of MQTT and NATS that lack an extension.",
            False,
            "--lenient-ca",
        ),
    ] = False,
) -> None:
    """Run the service. Each flag can also be a variable: --data-dir is CHIPWATCH_DATA_DIR."""
    flags = {name: value for name, value in locals().items() if value is not False}
    from chipwatch.server.settings import load_settings

    settings = load_settings(**flags)
    from chipwatch.bridges import open_bridges
    from chipwatch.server.run import run

    run(settings, open_bridges)
