"""What a Python program sees of the bus."""

from __future__ import annotations

import asyncio
import inspect
import os
import re
import secrets
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Callable, Literal, TypeVar

from .caller import Caller, Listener, notify
from .link import Connection, Link
from .schema import Signature
from .tools import Context, Provider, Tool
from .values import LogosError, Message, portable

JOIN_TIMEOUT_SECONDS = 60
STOP_GRACE_SECONDS = 5
GOODBYE_SECONDS = 1
POLL_SECONDS = 0.1

Function = TypeVar("Function", bound=Callable[..., Any])


class Node:
    """A plugin calls `run()`. Any other program uses `async with Node() as node`."""

    def __init__(self, home: str | os.PathLike[str] | None = None) -> None:
        self._home = Path(home or os.getenv("LOGOS_HOME") or ".logos").resolve()
        self._incarnation = secrets.token_hex(10)
        # Unset the variable, so that a program which this one starts does not claim the same id.
        self._mounted_as = os.environ.pop("LOGOS_NODE", None)
        self._tools: dict[str, Tool] = {}
        self._subscribers: dict[str, tuple[Listener, Listener | None]] = {}
        self._open_calls: dict[int, None] = {}
        self._last_call = 0
        self._joined: tuple[Link, Caller, Provider] | None = None

    def tool(
        self,
        effect: Literal["read", "idempotent", "outward"] = "outward",
        *,
        timeout: float | None = None,
    ) -> Callable[[Function], Function]:
        """Offers a function. Its name, docstring and type hints describe it to the model."""
        if effect not in ("read", "idempotent", "outward"):
            raise ValueError('write @node.tool(), with effect="read", "idempotent" or "outward"')

        def offer(function: Function) -> Function:
            if self._joined or not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", function.__name__):
                raise ValueError("a tool needs a plain name, and must be offered before joining")
            signature = Signature(function, Context)
            capability: Message = {
                "name": function.__name__,
                "description": inspect.getdoc(function) or "",
                "effect": effect,
                "input": signature.schema,
                **({"timeoutMs": round(timeout * 1000)} if timeout else {}),
            }
            self._tools[function.__name__] = Tool(function, signature, capability)
            return function

        return offer

    def subscribe(self, topic: str, on_data: Listener, on_dropped: Listener | None = None) -> None:
        """`on_dropped` receives the count when a full queue has lost some broadcasts."""
        self._subscribers[_checked(topic)] = on_data, on_dropped
        if self._joined:
            link = self._joined[0]
            link.topics = list(self._subscribers)
            message = {"type": "subscribe", "topics": link.topics}
            # A tool that is not async calls this from a thread of its own.
            if threading.current_thread() is self._loop_thread:
                link.post(message)
            else:
                self._link_task.get_loop().call_soon_threadsafe(link.post, message)

    async def publish(self, topic: str, data: Any) -> None:
        link = self._parts()[0]
        message = {"topic": _checked(topic), "data": portable(data, "The broadcast")}
        if link.connection:
            await link.connection.send({"type": "broadcast", "from": link.row["id"], **message})

    async def call(
        self,
        name: str,
        args: Message | None = None,
        *,
        timeout: float | None = None,
        on_progress: Listener | None = None,
    ) -> Any:
        """Returns the tool's result, or raises `LogosError`. Inside a tool, use `Context.call`."""
        caller = self._parts()[1]
        request = {"name": name, "args": portable(args or {}, f"The input of {name}")}
        self._last_call = seq = self._last_call + 1
        self._open_calls[seq] = None
        try:
            request["id"] = f"{self._incarnation}:{seq}"
            return await caller.call(request, timeout, on_progress)
        finally:
            was_oldest = next(iter(self._open_calls)) == seq
            del self._open_calls[seq]
            if was_oldest:
                oldest = next(iter(self._open_calls), self._last_call + 1)
                caller.release(self._incarnation, oldest - 1)

    def run(self) -> None:
        """Serves the tools until SIGTERM or SIGINT, and lets running calls finish."""
        try:
            asyncio.run(self._serve())
        except LogosError as error:
            sys.exit(f"error: {error}")

    async def __aenter__(self) -> Node:
        row = {
            "id": self._mounted_as or f"python:{self._incarnation}",
            "role": "tool" if self._tools else "harness",
            "incarnation": self._incarnation,
            "epoch": int(os.environ.get("LOGOS_EPOCH", 0)),
            "pid": os.getpid(),
            "provides": [tool.capability for tool in self._tools.values()],
        }
        link = Link(self._home, row, self._receive, lambda: caller.fail_pending())
        link.topics = list(self._subscribers)
        caller: Caller = Caller(link)
        self._joined = link, caller, Provider(self._tools, caller)
        self._loop_thread = threading.current_thread()
        self._link_task = asyncio.create_task(link.stay_connected())
        try:
            await asyncio.wait_for(link.until(lambda: link.connection), JOIN_TIMEOUT_SECONDS)
        except asyncio.TimeoutError:
            self._link_task.cancel()
            raise LogosError("not_running", f"Logos on {self._home} does not answer.") from None
        return self

    async def __aexit__(self, *_: object) -> None:
        link, _caller, provider = self._parts()
        await provider.drain()
        connection = link.connection
        link.leave()
        await asyncio.wait([self._link_task], timeout=GOODBYE_SECONDS)
        self._link_task.cancel()
        await asyncio.wait([self._link_task])
        if connection:
            with suppress(OSError):
                await connection.writer.wait_closed()

    async def _serve(self) -> None:
        loop = asyncio.get_running_loop()
        stop_requested = asyncio.Event()

        def stop(*_: object) -> None:
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(stop_requested.set)

        signal.signal(signal.SIGTERM, stop)
        signal.signal(signal.SIGINT, stop)
        async with self:
            self._link_task.add_done_callback(stop)
            if self._mounted_as:
                link = self._parts()[0]
                self._orphan_watch = asyncio.create_task(_stop_when_orphaned(link, stop))
            await stop_requested.wait()
            if closed := self._parts()[0].closed:
                raise closed

    def _parts(self) -> tuple[Link, Caller, Provider]:
        if not self._joined:
            raise LogosError("not_running", "Join first, with `async with node` or `node.run()`.")
        return self._joined

    def _receive(self, message: Message, connection: Connection) -> None:
        _link, caller, provider = self._parts()
        kind = message["type"]
        if kind in ("call", "cancel", "release"):
            provider.receive(message, connection)
        elif kind in ("reply", "progress"):
            caller.receive(message)
        elif kind in ("broadcast", "dropped") and message.get("topic") in self._subscribers:
            on_data, on_dropped = self._subscribers[message["topic"]]
            if kind == "broadcast":
                notify(on_data, message["data"])
            elif on_dropped:
                notify(on_dropped, message["count"])


def _checked(topic: str) -> str:
    if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", topic):
        return topic
    raise ValueError("a topic is 1 to 64 letters, digits, dots, dashes and underscores")


async def _stop_when_orphaned(link: Link, stop: Callable[[], None]) -> None:
    """Stops this process when no Node process has outlived the supervisor to do so."""
    grace = int(os.environ.get("LOGOS_ORPHAN_MS", 30_000)) / 1000
    orphaned_for = 0.0
    while orphaned_for < grace:
        await asyncio.sleep(POLL_SECONDS)
        orphaned_for = 0 if link.connection else orphaned_for + POLL_SECONDS
    stop()
    timer = threading.Timer(STOP_GRACE_SECONDS, os._exit, [1])
    timer.daemon = True
    timer.start()
