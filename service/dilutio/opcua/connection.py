"""One session with one server, from sign-in until it is lost. Every call has a deadline."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, Self, TypeVar

from asyncua import ua

from dilutio.core.errors import quoted
from dilutio.engine.settings.opcua import NodeName
from dilutio.opcua import statuses
from dilutio.opcua.access import Access
from dilutio.opcua.failures import PlantError, UnansweredError
from dilutio.opcua.handshake import STEP_DEADLINE, sign_in, sign_out
from dilutio.opcua.values import RANGES

#: Nodes in one request, for a server that states no limit.
_MOST_NODES = 1000
#: Seconds between probes, unless the server grants a session too short for that.
_PROBE_INTERVAL = 5.0
#: Seconds for which calls wait to learn whether the server hangs, or only one request did.
_GRACE = 0.25
_LIMITS = {
    "read": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
    "browse": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse,
}
T = TypeVar("T")


def attribute(node: Any, name: str = "Value") -> Any:
    """What `Connection.read` takes: one attribute of one node."""
    return ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds[name])


def content(answer: Any) -> Any:
    """The value in an answer of `Connection.read`, or None if its status is bad."""
    return None if status(answer) & statuses.BAD else answer.Value.Value


def status(answer: Any) -> int:
    """The status code in an answer of `Connection.read`."""
    return int(answer.StatusCode.value) if answer.StatusCode else 0


class Connection:
    """Calls raise `PlantError`. After one that timed out, nothing is sent until the server answers a probe,
    so that stale writes cannot pile up in a server that hangs.
    """

    def __init__(self, endpoint: str, client: Any) -> None:
        self.endpoint = endpoint
        #: The server's namespaces. A new list means that node ids must be resolved again.
        self.namespaces: list[str] = []
        self._client = client
        self._limits = dict.fromkeys(_LIMITS, _MOST_NODES)
        self._silent_since: float | None = None
        self._answering, self._suspect = asyncio.Event(), asyncio.Event()
        client.uaclient.protocol.on_connection_lost = lambda _: self._suspect.set()

    @classmethod
    async def open(cls, access: Access) -> Self:
        """Sign in, and learn the server's namespaces and limits."""
        self = cls(access.endpoint, await sign_in(access))
        try:
            await self._probe()
            stated = await self.read([attribute(ua.NodeId(node)) for node in _LIMITS.values()], STEP_DEADLINE)
        except BaseException:
            await self.close()
            raise
        for service, limit in zip(_LIMITS, map(content, stated), strict=True):
            if isinstance(limit, int) and limit > 0:
                self._limits[service] = min(limit, self._limits[service])
        return self

    async def close(self) -> None:
        """Sign out. It takes a second at most."""
        await sign_out(self._client)

    @property
    def trouble(self) -> str | None:
        """Why calls fail at once, if they do."""
        if self._silent_since is None or time.monotonic() < self._silent_since + _GRACE:
            return None
        return self._silence

    @property
    def _silence(self) -> str:
        return f"{self.endpoint} does not answer. It may hang, or the network may be down."

    async def keep_alive(self) -> None:
        """Keep the session and its channel, however seldom others call. Ends only by a `PlantError`."""
        client, renewed = self._client, time.monotonic()
        while True:
            interval = min(
                _PROBE_INTERVAL, client.session_timeout / 3000, client.secure_channel_timeout / 5000
            )
            with suppress(TimeoutError):
                async with asyncio.timeout(max(interval, 0.05)):
                    await self._suspect.wait()
            self._suspect.clear()
            if time.monotonic() - renewed > client.secure_channel_timeout / 2000:
                renewed = time.monotonic()
                await self._call(client.open_secure_channel(renew=True), STEP_DEADLINE)
                client.uaclient.revolve_security_token()
            await self._probe()

    async def _probe(self) -> None:
        node = attribute(ua.NodeId(ua.ObjectIds.Server_NamespaceArray))
        try:
            (answer,) = await self._call(self._read([node]), STEP_DEADLINE)
        except ValueError:
            raise PlantError(f"{self.endpoint} does not list its namespaces.") from None
        self._silent_since = None
        self._answering.set()
        if isinstance(namespaces := content(answer), list) and namespaces != self.namespaces:
            self.namespaces = namespaces

    def resolve(self, text: str) -> Any:
        """The node id that a file's text means on this server now; None if it has no such namespace."""
        namespace, identifier = NodeName.parse(text)
        if isinstance(namespace, str):
            if namespace not in self.namespaces:
                return None
            namespace = self.namespaces.index(namespace)
        return ua.NodeId(identifier, namespace)

    def name(self, node: Any) -> str:
        """A node id for a file: by the URI of its namespace, as a restart may shift the indexes."""
        index = node.NamespaceIndex
        uri = self.namespaces[index] if 0 < index < len(self.namespaces) else None
        return str(NodeName(uri if uri and self.namespaces.index(uri) == index else index, node.Identifier))

    async def read(self, attributes: Sequence[Any], deadline: float) -> list[Any]:
        """A `DataValue` for each `attribute`, within `deadline` seconds."""
        return await self._batch("read", self._read, attributes, deadline)

    async def write(self, values: Sequence[tuple[Any, Any]], deadline: float) -> list[int]:
        """Write pairs of node and `Variant`, and return a status code for each."""
        # Siemens and Kepware refuse a value that comes with a status or a timestamp.
        items = [
            ua.WriteValue(node, ua.AttributeIds.Value, Value=ua.DataValue(variant, StatusCode=None))
            for node, variant in values
        ]
        return [code.value for code in await self._batch("write", self._write, items, deadline)]

    async def number_type(self, node: Any, deadline: float) -> Any:
        """The type in which a node takes numbers; or a clause that says why it takes none."""
        declared, value = await self.read([attribute(node, "DataType"), attribute(node)], deadline)
        return number_type(declared, value)

    async def children(self, nodes: Sequence[Any], most: int, deadline: float) -> list[list[Any]]:
        """For each node, the references to the objects and variables under it, up to about `most`."""

        async def browse(part: Sequence[Any]) -> list[list[Any]]:
            results = await self._client.uaclient.browse(ua.BrowseParameters(NodesToBrowse=list(part)))
            found: list[list[Any] | None] = []
            for result in results:
                if result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints and len(part) > 1:
                    found.append(None)
                else:
                    found.append(await self._all_references(result, most))
            return [(await browse([a]))[0] if f is None else f for a, f in zip(part, found, strict=True)]

        descriptions = [
            ua.BrowseDescription(
                NodeId=node,
                BrowseDirection=ua.BrowseDirection.Forward,
                ReferenceTypeId=ua.NodeId(ua.ObjectIds.HierarchicalReferences),
                IncludeSubtypes=True,
                NodeClassMask=ua.NodeClass.Object | ua.NodeClass.Variable,
                ResultMask=ua.BrowseResultMask.All,
            )
            for node in nodes
        ]
        return await self._batch("browse", browse, descriptions, deadline)

    async def _all_references(self, result: Any, most: int) -> list[Any]:
        references = list(result.References or ())
        while result.ContinuationPoint:
            enough = len(references) >= most
            request = ua.BrowseNextParameters(enough, [result.ContinuationPoint])
            results = await self._client.uaclient.browse_next(request)
            if enough or not results:
                break
            references += (result := results[0]).References or ()
        return references

    async def _read(self, attributes: Sequence[Any]) -> Any:
        # We stamp readings ourselves: a PLC's timestamps cannot be trusted, and cost time to decode.
        request = ua.ReadParameters(0, ua.TimestampsToReturn.Neither, attributes)
        return await self._client.uaclient.read(request)

    async def _write(self, items: Sequence[Any]) -> Any:
        return await self._client.uaclient.write(ua.WriteParameters(items))

    async def _batch(
        self,
        service: str,
        send: Callable[[Sequence[Any]], Awaitable[list[T]]],
        items: Sequence[Any],
        deadline: float,
    ) -> list[T]:
        """Send `items` in as few requests as the server allows."""
        if self._silent_since is not None:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._answering.wait(), self._silent_since + _GRACE - time.monotonic())
            if self._silent_since is not None:
                raise PlantError(self._silence)
        return await self._call(self._in_parts(service, send, items), deadline)

    async def _in_parts(
        self, service: str, send: Callable[[Sequence[Any]], Awaitable[list[T]]], items: Sequence[Any]
    ) -> list[T]:
        results: list[T] = []
        while part := items[len(results) : len(results) + self._limits[service]]:
            try:
                answers = await send(part)
            except ua.UaStatusCodeError as error:
                if error.code not in statuses.TOO_LARGE or len(part) == 1:
                    raise
                self._limits[service] = len(part) // 2  # it has a limit that it does not state
                continue
            if len(answers) != len(part):
                raise ua.UaError(f"{len(answers)} results for {len(part)} nodes")
            results += answers
        return results

    async def _call(self, work: Awaitable[T], deadline: float) -> T:
        try:
            async with asyncio.timeout(deadline):
                return await work
        except Exception as error:
            self._suspect.set()
            raise self._failure(error) from error

    def _failure(self, error: Exception) -> PlantError:
        if isinstance(error, TimeoutError):
            self._silent_since = self._silent_since or time.monotonic()
            self._answering.clear()
            return UnansweredError(self._silence)
        if isinstance(error, ua.UaStatusCodeError):
            kind = UnansweredError if error.code in statuses.UNANSWERED else PlantError
            return kind(f"{self.endpoint} refused a request ({statuses.name_of(error.code)}).")
        if isinstance(error, OSError):
            return UnansweredError(f"The connection to {self.endpoint} was lost.")
        return UnansweredError(f"{self.endpoint} gave an answer that cannot be used: {quoted(repr(error))}.")


def number_type(declared: Any, value: Any) -> Any:
    """From the answers for a node's DataType and Value: its `VariantType`, or why it holds no number."""
    if (data_type := content(declared)) is None:
        return statuses.explain(status(declared))
    if isinstance(value.Value.Value, list):
        return "the node holds an array, not one number"
    # A vendor's subtype, such as Siemens's WORD, shows its base type in its value.
    built_in = data_type.NamespaceIndex == 0 and data_type.Identifier in range(1, 22)
    kind = ua.VariantType(data_type.Identifier) if built_in else value.Value.VariantType
    return kind if kind in RANGES else f"the node's type is {kind.name}, not a number"
