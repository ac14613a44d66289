"""Real-time identification of milling force coefficients and tool wear."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from chipwatch.analysis.api import Result, identify

__all__ = ["Result", "identify"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Imported on first use: the command's help and the service's own process do without the compiler."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from chipwatch.analysis import api

        return getattr(api, name)
