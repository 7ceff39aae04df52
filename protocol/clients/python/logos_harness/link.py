"""A link to whichever router is alive, and this node's copy of its table."""

from __future__ import annotations

import asyncio
import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Callable
from urllib.parse import urlsplit

from .values import LogosError, Message, encode

MAX_FRAME_BYTES = 64 * 1024 * 1024
MAX_LOSSY_BACKLOG_BYTES = 1024 * 1024
REDIAL_SECONDS = 0.05

log = logging.getLogger("logos")


class Connection:
    """One connection. Sending on one that has ended does nothing."""

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self.writer = writer
        self._draining = asyncio.Lock()

    def post(self, message: Message, lossy: bool = False) -> None:
        backed_up = self.writer.transport.get_write_buffer_size() > MAX_LOSSY_BACKLOG_BYTES
        if not self.writer.is_closing() and not (lossy and backed_up):
            self.writer.write(encode(message) + b"\n")

    async def send(self, message: Message) -> None:
        """Waits while the router applies back-pressure."""
        self.post(message)
        async with self._draining:
            with suppress(OSError):
                await self.writer.drain()


class Link:
    def __init__(
        self,
        home: Path,
        row: Message,
        on_message: Callable[[Message, Connection], None],
        on_loss: Callable[[], None],
    ) -> None:
        self.row = row
        self.topics: list[str] = []
        self.nodes: dict[str, Message] = {}
        self.bindings: dict[str, str] = {}
        #: The nodes that the supervisor keeps alive, once it has listed them.
        self.expected: list[Message] | None = None
        #: The supervisor's rules on which tools need approval.
        self.approval: dict[str, bool] = {}
        #: Set while the table is up to date and this node is in it.
        self.connection: Connection | None = None
        self.closed: LogosError | None = None
        #: Set at the next change to any of the above, and then replaced.
        self.changed = asyncio.Event()
        self._home = home
        self._on_message = on_message
        self._on_loss = on_loss
        self._dialled: Connection | None = None
        self._left = False

    async def until(self, test: Callable[[], object]) -> None:
        while not self.closed and not test():
            await self.changed.wait()
        if self.closed:
            raise self.closed

    def post(self, message: Message) -> None:
        if self._dialled:
            self._dialled.post(message)

    def leave(self) -> None:
        """Notifies the router that the calls still on their way here will never be started."""
        self._left = True
        self.post({"type": "goodbye"})

    async def stay_connected(self) -> None:
        """Runs until it is cancelled, or until there will be no router for this node."""
        try:
            while not self._left:
                with suppress(OSError):
                    await self._serve()
                await asyncio.sleep(0 if self._left else REDIAL_SECONDS)
        except LogosError as error:
            self.closed = error
        finally:
            self.closed = self.closed or LogosError("not_running", "This node was closed.")
            self._fire()

    async def _serve(self) -> None:
        try:
            record = json.loads((self._home / "system.json").read_bytes() or "{}")
            # A copy of a home has a copy of system.json, which describes the original's system.
            original = record.get("home", "")
            if os.path.exists(original) and not self._home.samefile(original):
                raise FileNotFoundError
        except FileNotFoundError:
            raise LogosError("not_running", f"Logos is not running on {self._home}.") from None
        url = record.get("url")
        if not url:
            return
        token = (self._home / "token").read_text().strip()
        address = urlsplit(url)
        reader, writer = await asyncio.open_connection(
            address.hostname, address.port, limit=MAX_FRAME_BYTES + 1
        )
        self._dialled = connection = Connection(writer)
        bound = [name for name, node in self.bindings.items() if node == self.row["id"]]
        try:
            connection.post({"type": "hello", "version": 1, "token": token})
            connection.post({"type": "subscribe", "topics": self.topics})
            connection.post({"type": "register", "node": self.row, "bound": bound})
            awaited = {"snapshot", "registered"}
            while (line := await reader.readline()).endswith(b"\n"):
                try:
                    message = json.loads(line)
                except ValueError:
                    continue
                if not self._left:
                    self._receive(message, connection)
                if message["type"] in awaited:
                    awaited.remove(message["type"])
                    self.connection = None if awaited else connection
                    self._fire()
        finally:
            self._dialled = self.connection = None
            writer.close()
            self._on_loss()
            self._fire()

    def _receive(self, message: Message, connection: Connection) -> None:
        kind = message["type"]
        if kind in ("snapshot", "online", "offline"):
            self._apply_event(message)
        elif kind in ("refused", "denied") and message["error"]["code"] != "timeout":
            raise LogosError(message["error"]["code"], message["error"]["message"])
        elif kind == "skipped":
            log.warning("The router skipped a message: %s", message["error"]["message"])
        else:
            self._on_message(message, connection)

    def _apply_event(self, event: Message) -> None:
        if event["type"] == "snapshot":
            self.nodes = {node["id"]: node for node in event["nodes"]}
            self.bindings = dict(event["bindings"])
        elif event["type"] == "online":
            self.nodes[event["node"]["id"]] = event["node"]
        else:
            self.nodes.pop(event["id"], None)
        before, self.bindings = self.bindings, {}
        for node in self.nodes.values():
            for name in (capability["name"] for capability in node["provides"]):
                if name not in self.bindings or before.get(name) == node["id"]:
                    self.bindings[name] = node["id"]
        supervisor = self.nodes.get("supervisor", {})
        # Go backwards, so that the supervisor's first choice is applied last and wins.
        for expected in reversed(supervisor.get("expects", [])):
            if row := self.nodes.get(expected["id"]):
                self.bindings.update({each["name"]: row["id"] for each in row["provides"]})
            elif expected.get("reserved"):
                for capability in expected["provides"]:
                    self.bindings.pop(capability["name"], None)
        if "expects" in supervisor:
            self.expected = supervisor["expects"]
            self.approval = dict(supervisor.get("approval", []))
        self._fire()

    def _fire(self) -> None:
        self.changed.set()
        self.changed = asyncio.Event()
