"""The options of the commands that talk to a service."""

from pathlib import Path
from typing import Annotated

import typer

USUAL_URL = "http://127.0.0.1:8000"
Url = Annotated[str, typer.Option(envvar="CHIPWATCH_URL", help="The service; several addresses with commas.")]
Token = Annotated[str | None, typer.Option(envvar="CHIPWATCH_TOKEN", help="If it needs one.")]
ReadToken = Annotated[
    str | None, typer.Option(envvar=["CHIPWATCH_READ_TOKEN", "CHIPWATCH_TOKEN"], help="If it needs one.")
]
CaFile = Annotated[
    Path | None, typer.Option(envvar="CHIPWATCH_CA_FILE", help="Certificates to trust for https.")
]
