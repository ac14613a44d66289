"""A session's tools: which one is in use, what is known of the others, and the lives that they taught."""

from dataclasses import dataclass, field

from chipwatch.config import CutConfig, SessionConfig, ToolConfig
from chipwatch.errors import InputError
from chipwatch.monitoring.wear import ToolWear, WearMonitor
from chipwatch.protocol.commands import ToolChange
from chipwatch.protocol.life import Lives, same_kind
from chipwatch.protocol.results import ToolStatus
from chipwatch.tracking.finder import LastCut


@dataclass
class Tool:
    """This and the table are stored as they are: see `session.durable`."""

    tool_id: str | None
    geometry: ToolConfig | None  # None for the configured one, so that a correction of that reaches it
    wear: ToolWear
    lost_teeth: int = 0  # one bit a tooth
    last_cut: LastCut | None = None  # with the run-out
    worn_out: bool = False


@dataclass
class ToolTable:
    tool_id: str | None = None  # of the tool in use; so is the next
    geometry: ToolConfig | None = None
    others: list[Tool] = field(default_factory=list)
    lives: Lives = field(default_factory=lambda: Lives(items=[]))

    def monitor(self, config: SessionConfig, tool: Tool) -> WearMonitor:
        life = self.lives.of(tool.geometry or config.tool, tool.tool_id)
        return WearMonitor(config.monitoring, tool.wear, life)

    def status(self, config: SessionConfig, in_use: Tool) -> list[ToolStatus]:
        """In the order of their ids, numbers by their value."""
        tools = sorted([in_use, *self.others], key=lambda tool: (len(tool.tool_id or ""), tool.tool_id or ""))
        return [
            ToolStatus(
                tool_id=tool.tool_id,
                tool=tool.geometry or config.tool,
                in_use=tool is in_use,
                broken=bool(tool.lost_teeth),
                worn_out=tool.worn_out,
                wear=self.monitor(config, tool).report(),
            )
            for tool in tools
        ]

    def change(self, config: SessionConfig, outgoing: Tool, change: ToolChange) -> tuple[Tool, str] | None:
        """The incoming tool and what to tell the user. None if it is the one in use already."""
        tool_id = change.tool_id
        if tool_id is None and (
            change.tool is None or same_kind(change.tool, outgoing.geometry or config.tool)
        ):
            tool_id = outgoing.tool_id
        known = next((tool for tool in (outgoing, *self.others) if tool.tool_id == tool_id), None)
        geometry = known.geometry if known else None
        if change.tool is not None:
            geometry = None if change.tool == config.tool else change.tool
        resumes = (
            known is not None
            and change.tool_id is not None
            and not (change.new or (change.worn_out and known is outgoing))
            and same_kind(geometry or config.tool, known.geometry or config.tool)
        )
        if resumes and known is outgoing:
            return None
        outgoing.wear.end_pass()
        outgoing.worn_out = bool(change.worn_out)
        taught = self._teach(config, outgoing, change) if change.worn_out else ""
        used = outgoing.tool_id is not None or outgoing.wear.cutting_s > 0
        self.others = [tool for tool in self.others + [outgoing] * used if tool is not known]
        self.tool_id, self.geometry = tool_id, geometry
        if known and resumes:
            known.geometry = geometry
            return known, f"Tool {tool_id} is back, and its wear goes on.{taught}"
        what = "The tool was changed" if tool_id is None else f"A new tool {tool_id} is in use"
        incoming = Tool(tool_id, geometry, ToolWear.new(change.baseline))
        return incoming, f"{what}: identification and the wear baseline start anew.{taught}"

    def _teach(self, config: SessionConfig, tool: Tool, change: ToolChange) -> str:
        try:
            life = tool.wear.as_life(tool.geometry or config.tool, tool.tool_id, change.vb or ())
        except InputError as error:
            return f" The worn-out tool teaches no life: {error.message}."
        self.lives = self.lives.with_life(life)
        return f" The worn-out tool's life of {life.cutting_time_s:.0f} s is the reference for its kind."


def with_tool(config: SessionConfig, tool: Tool) -> SessionConfig:
    """The configuration as it would be for this tool alone."""
    geometry = tool.geometry or config.tool
    return config.model_copy(update={"tool": geometry, "cut": fitted_to(geometry, config.cut)})


def fitted_to(tool: ToolConfig, cut: CutConfig) -> CutConfig:
    """A tool change brings no cut with it, and no tool cuts wider than its diameter."""
    depth_mm = min(max(cut.radial_depth_mm, tool.diameter_mm / 1000), tool.diameter_mm)
    return cut if depth_mm == cut.radial_depth_mm else cut.model_copy(update={"radial_depth_mm": depth_mm})
