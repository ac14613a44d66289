"""The optional libraries."""

from importlib.util import find_spec

from chipwatch.errors import InputError

_LIBRARIES = {"mqtt": ("aiomqtt", "aiomqtt"), "opcua": ("asyncua", "asyncua"), "nats": ("nats", "nats-py")}


def require(extra: str) -> None:
    """Each extra has the name of the flag that needs it."""
    module, package = _LIBRARIES[extra]
    if find_spec(module) is None:
        advice = f"Install Chipwatch with its `{extra}` extra, or: pip install {package}"
        raise InputError("missing_extra", f"--{extra} needs {package}. {advice}")
