"""The OPC UA address space: an object for each session. Used on the server's own loop only."""

import asyncio
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.server.server import Server
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from chipwatch.bridges.board import Reading
from chipwatch.bridges.opcua.values import Variable, variables

NAMESPACE = "urn:chipwatch"
ROOT = "sessions"
LINGER_S = 2.0  # a session that is replaced within this time keeps its nodes, and so its subscribers


def node_id(identifier: Any, namespace: Any = 0) -> ua.NodeId:
    """The library's annotations ask for integer and string types of its own."""
    return ua.NodeId(identifier, namespace)


@dataclass(slots=True)
class _Shown:
    """One session's part of the space."""

    nodes: dict[str, list[ua.NodeId]] = field(default_factory=dict)  # by path: a node, and its property
    written: dict[str, tuple[Variable, datetime]] = field(default_factory=dict)
    reading: Reading | None = None
    stale: bool = False
    gone_at: float | None = None


class Space:
    """Node ids are paths. A session's id has no slash, so it cannot reach into another's nodes."""

    def __init__(self, server: Server, namespace: int) -> None:
        self._server = server
        self._session = server.iserver.isession
        self._namespace = namespace
        self._shown: dict[str, _Shown] = {}

    @classmethod
    async def create(cls, server: Server) -> "Space":
        space = cls(server, await server.register_namespace(NAMESPACE))
        await space._add_object(
            ROOT, node_id(ObjectIds.ObjectsFolder), ObjectIds.Organizes, ObjectIds.FolderType
        )
        return space

    async def show(self, readings: dict[str, Reading]) -> None:
        for session_id in self._shown.keys() - readings.keys():
            await self._retire(session_id)
        for session_id, reading in readings.items():
            shown, stale = self._shown.setdefault(session_id, _Shown()), reading.stale
            if shown.reading is not reading or shown.stale != stale:
                shown.reading, shown.stale, shown.gone_at = reading, stale, None
                await self._update(shown, reading)
                await asyncio.sleep(0)  # clients are served between sessions, and never see half of one

    async def _update(self, shown: _Shown, reading: Reading) -> None:
        base = f"{ROOT}/{reading.info.id}"
        wanted = {f"{base}/{each.path}": each for each in variables(reading.info, shown.stale)}
        for path in shown.written.keys() - wanted.keys():  # it was replaced by one with another force model
            await self._write_gone(path)
            await self._remove(shown, path)
        now = datetime.now(UTC)
        source_time = datetime.fromtimestamp(reading.sampled_at or reading.info.created_at, UTC)
        for path, variable in wanted.items():
            if path not in shown.nodes:
                await self._add_variable(shown, path, variable)
            if shown.written.get(path) != (variable, source_time):
                shown.written[path] = variable, source_time
                value = ua.Variant() if variable.value is None else ua.Variant(variable.value, variable.type)
                await self._write(path, value, variable.status, source_time, now)

    async def _retire(self, session_id: str) -> None:
        """The library tells no subscriber of a node's removal, so the status says it first."""
        shown = self._shown[session_id]
        if shown.gone_at is None:
            shown.gone_at, shown.reading = time.monotonic(), None
            for path, (variable, source_time) in shown.written.items():
                shown.written[path] = variable._replace(status=StatusCodes.BadObjectDeleted), source_time
                await self._write_gone(path)
        elif time.monotonic() - shown.gone_at > LINGER_S:
            for path in reversed(list(shown.nodes)):
                await self._remove(shown, path)
            del self._shown[session_id]

    async def _write_gone(self, path: str) -> None:
        now = datetime.now(UTC)
        await self._write(path, ua.Variant(), StatusCodes.BadObjectDeleted, now, now)

    async def _write(self, path: str, value: ua.Variant, status: Any, source_time: Any, now: Any) -> None:
        data = ua.DataValue(value, ua.StatusCode(status), SourceTimestamp=source_time, ServerTimestamp=now)
        await self._server.write_attribute_value(self._id(path), data)

    async def _add_variable(self, shown: _Shown, path: str, variable: Variable) -> None:
        parent, name = path.rsplit("/", 1)
        await self._add_parents(shown, parent)
        attributes = _attributes(name, variable.type.value, isinstance(variable.value, list))
        kind = ObjectIds.AnalogUnitType if variable.unit else ObjectIds.BaseDataVariableType
        browse_name = ua.QualifiedName(name, self._namespace)
        node = await self._add(path, browse_name, self._id(parent), ObjectIds.HasComponent, kind, attributes)
        shown.nodes[path] = [node]
        if variable.unit:
            name = "EngineeringUnits"
            attributes = _attributes(name, ObjectIds.EUInformation, False)
            attributes.Value = ua.Variant(variable.unit.information())
            unit = await self._add(
                f"{path}/{name}",
                ua.QualifiedName(name),
                node,
                ObjectIds.HasProperty,
                ObjectIds.PropertyType,
                attributes,
            )
            shown.nodes[path].append(unit)

    async def _add_parents(self, shown: _Shown, path: str) -> None:
        if path != ROOT and path not in shown.nodes:
            parent = path.rsplit("/", 1)[0]
            await self._add_parents(shown, parent)
            node = await self._add_object(path, self._id(parent), _reference(path), ObjectIds.BaseObjectType)
            shown.nodes[path] = [node]

    async def _add_object(self, path: str, parent: ua.NodeId, reference: int, kind: int) -> ua.NodeId:
        name = path.rsplit("/", 1)[-1]
        attributes = ua.ObjectAttributes(DisplayName=ua.LocalizedText(name))
        return await self._add(
            path, ua.QualifiedName(name, self._namespace), parent, reference, kind, attributes
        )

    async def _add(
        self, path: str, name: ua.QualifiedName, parent: ua.NodeId, reference: int, kind: int, attributes: Any
    ) -> ua.NodeId:
        is_object = isinstance(attributes, ua.ObjectAttributes)
        item = ua.AddNodesItem(
            ParentNodeId=parent,
            ReferenceTypeId=node_id(reference),
            RequestedNewNodeId=self._id(path),
            BrowseName=name,
            NodeClass=ua.NodeClass.Object if is_object else ua.NodeClass.Variable,
            NodeAttributes=attributes,
            TypeDefinition=node_id(kind),
        )
        (result,) = await self._session.add_nodes([item])
        result.StatusCode.check()
        return self._id(path)

    async def _remove(self, shown: _Shown, path: str) -> None:
        """Only the parent refers to it. Left to find that out, the library would search the whole space."""
        reference = ua.DeleteReferencesItem(
            SourceNodeId=self._id(path.rsplit("/", 1)[0]),
            ReferenceTypeId=node_id(_reference(path)),
            IsForward=True,
            TargetNodeId=self._id(path),
            DeleteBidirectional=False,
        )
        await self._session.delete_references([reference])
        items = [ua.DeleteNodesItem(node, False) for node in shown.nodes.pop(path)]
        await self._session.delete_nodes(ua.DeleteNodesParameters(items))
        shown.written.pop(path, None)

    def _id(self, path: str) -> ua.NodeId:
        return node_id(path, self._namespace)


def _reference(path: str) -> int:
    """From its parent to a node."""
    return ObjectIds.Organizes if path.count("/") == 1 else ObjectIds.HasComponent


def _attributes(name: str, data_type: int, is_list: bool) -> ua.VariableAttributes:
    return ua.VariableAttributes(
        DisplayName=ua.LocalizedText(name),
        DataType=node_id(data_type),
        ValueRank=ua.ValueRank.OneDimension if is_list else ua.ValueRank.Scalar,
        ArrayDimensions=[ua.UInt32(0)] if is_list else [],
        AccessLevel=ua.AccessLevel.CurrentRead.mask,
        UserAccessLevel=ua.AccessLevel.CurrentRead.mask,
    )
