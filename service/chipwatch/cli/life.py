"""`chipwatch life`: taught lives, out of a session and into another."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chipwatch.cli import service_options as service
from chipwatch.cli.file_output import replacing, say
from chipwatch.errors import InputError, describe

if TYPE_CHECKING:
    from chipwatch.protocol.life import Life, Lives

app = typer.Typer(help="Export, import or forget a session's taught tool lives.", no_args_is_help=True)
Id = Annotated[str, typer.Argument(metavar="ID", help="The session.")]
File = Annotated[Path, typer.Argument(metavar="FILE", help="Lives, as JSON.")]


@app.command()
def export(
    id: Id,
    file: File,
    url: service.Url = service.USUAL_URL,
    token: service.ReadToken = None,
    ca_file: service.CaFile = None,
) -> None:
    """Write a session's taught lives to a file."""
    from chipwatch.client import Client

    with Client(url, token, ca_file=ca_file) as client:
        lives = client.lives(id)
    if not lives:
        raise InputError(
            "no_life", f"session {id} has no taught life. A tool change with worn_out teaches one"
        )
    write_lives(file, lives)


@app.command("import")
def import_lives(
    id: Id,
    file: File,
    url: service.Url = service.USUAL_URL,
    token: service.Token = None,
    ca_file: service.CaFile = None,
) -> None:
    """Give a session the lives of a file, as `export` or `identify --teach` wrote it."""
    from chipwatch.client import Client
    from chipwatch.protocol.life import same_kind

    lives = read_lives(file).items
    with Client(url, token, ca_file=ca_file) as client:
        tools = client.session(id).tools
        for life in lives:
            client.add_life(id, life)
            known = any(same_kind(life.tool, each.tool) for each in tools)
            say(
                f"Added {_describe(life)}."
                + ("" if known else " No tool of this session has that geometry yet.")
            )


@app.command()
def forget(
    id: Id, url: service.Url = service.USUAL_URL, token: service.Token = None, ca_file: service.CaFile = None
) -> None:
    """Drop a session's taught lives, so that the default limits apply again."""
    from chipwatch.client import Client

    with Client(url, token, ca_file=ca_file) as client:
        client.forget_lives(id)


def read_lives(file: Path) -> "Lives":
    from pydantic import ValidationError

    from chipwatch.protocol.life import Lives

    try:
        return Lives.model_validate_json(file.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    except OSError as error:
        raise InputError("unreadable_file", f"{file}: {error.strerror or error}") from None
    except ValidationError as error:
        raise InputError("invalid_file", f"{file} holds no taught lives: {describe(error)[:300]}") from None


def write_lives(file: Path, lives: "list[Life]") -> None:
    from chipwatch.protocol.life import Lives

    with replacing(file) as stream:
        stream.write(Lives(items=lives).model_dump_json(indent=1) + "\n")
    for life in lives:
        say(f"Wrote {_describe(life)} to {file}.", err=True)


def _describe(life: "Life") -> str:
    tool = life.tool
    return f"a life of {life.cutting_time_s:.0f} s (diameter {tool.diameter_mm:g} mm, {tool.teeth} teeth)"
