"""Answers calls so that no id runs twice in this process."""

from __future__ import annotations

import asyncio
import inspect
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, Awaitable, Callable

from .caller import Caller, origin_of
from .link import Connection, log
from .schema import Signature
from .values import LogosError, Message, outcome_unknown, portable

MAX_THREADS = 4096
MAX_REMEMBERED = 65_536


class Context:
    """What a tool receives beside its arguments, if one of its parameters has this type."""

    def __init__(
        self, call: Message, effect: str, caller: Caller, report: Callable[[Any], None]
    ) -> None:
        #: The same on every run of one call. Hand it to systems that drop repeats.
        self.key: str = call["id"]
        self.session: str | None = call.get("session")
        #: Set when the call is cancelled or out of time. An async tool's task is cancelled too.
        self.cancelled = threading.Event()
        self._caller = caller
        self._report = report
        self._may_rerun = effect != "outward"
        self._inherited = {key: call[key] for key in ("session", "approved") if call.get(key)}
        self._loop_thread = threading.current_thread()
        self._loop = asyncio.get_running_loop()
        self._calls_made: Counter[str] = Counter()

    def progress(self, data: Any) -> None:
        """Reports to the caller how the call is going. Reports may be lost."""
        self._loop.call_soon_threadsafe(self._report, portable(data, "Progress"))

    def call(self, name: str, args: Message | None = None) -> Any:
        """Calls another tool. If this tool runs again after a death, that call is not repeated.

        An async tool awaits it. A plain tool gets the result itself.
        """
        calling = self._call(name, args)
        if threading.current_thread() is self._loop_thread:
            return calling
        return asyncio.run_coroutine_threadsafe(calling, self._loop).result()

    async def _call(self, name: str, args: Message | None) -> Any:
        if self.key.count("/") >= 8:
            raise LogosError("too_large", "Tools may call tools only 8 deep.")
        self._calls_made[name] += 1
        request = {
            "id": f"{self.key}/{name}.{self._calls_made[name]}",
            "name": name,
            "args": portable(args or {}, f"The input of {name}"),
            **self._inherited,
        }
        return await self._caller.call(request, may_rerun=self._may_rerun)


@dataclass
class Tool:
    function: Callable[..., Any]
    signature: Signature
    capability: Message


class Run:
    """One execution of a call, which every repeat of its id joins."""

    outcome: asyncio.Task[Message]

    def __init__(self, call: Message, effect: str, caller: Caller) -> None:
        self.context = Context(call, effect, caller, self._report)
        self.work: asyncio.Task[Any] | None = None
        self.stopped: LogosError | None = None
        self._deadline: asyncio.TimerHandle | None = None
        self._latest: tuple[Message, Connection] | None = None

    def join(self, call: Message, connection: Connection) -> None:
        """The newest caller's deadline applies, because an older caller may be dead."""
        self._latest = call, connection
        self.clear_deadline()
        if "timeoutMs" in call and not self.outcome.done():
            late = LogosError("timeout", f"The call to {call['name']} ran out of time.")
            loop = asyncio.get_running_loop()
            self._deadline = loop.call_later(call["timeoutMs"] / 1000, self.stop, late)

    def stop(self, why: LogosError) -> None:
        if self.stopped:
            return
        self.stopped = why
        self.context.cancelled.set()
        if self.work:
            self.work.cancel()

    def clear_deadline(self) -> None:
        if self._deadline:
            self._deadline.cancel()

    def _report(self, data: Any) -> None:
        if self._latest:
            call, connection = self._latest
            connection.post({"type": "progress", **_reply_envelope(call), "data": data}, lossy=True)


class Provider:
    def __init__(self, tools: dict[str, Tool], caller: Caller) -> None:
        self._tools = tools
        self._caller = caller
        self._runs: dict[str, Run] = {}
        # A caller that has given up releases a run before its end, so `_runs` may lack these.
        self._working: set[Run] = set()
        self._watermarks: dict[str, int] = {}
        self._replies: set[asyncio.Task[None]] = set()
        self._threads = ThreadPoolExecutor(MAX_THREADS)
        self._draining = False
        self._last_end = time.monotonic()

    def receive(self, message: Message, connection: Connection) -> None:
        if message["type"] == "release":
            self._release(message["caller"], message["upTo"])
        elif message["type"] == "call":
            try:
                answer: Awaitable[Message] | LogosError = self._join(message, connection)
            except LogosError as refusal:
                answer = refusal
            reply = asyncio.create_task(self._reply(message, answer, connection))
            self._replies.add(reply)
            reply.add_done_callback(self._replies.discard)
        elif run := self._runs.get(message["id"]):
            run.stop(LogosError("cancelled", "The call was cancelled."))

    async def drain(self) -> None:
        self._draining = True
        while self._replies:
            await asyncio.wait(self._replies)

    def _join(self, call: Message, connection: Connection) -> Awaitable[Message]:
        if call["name"] == "logos:settle":
            return _settled([run.outcome for run in self._runs.values() if not run.stopped])
        if call["name"] == "logos:idle":
            idle_ms = round((time.monotonic() - self._last_end) * 1000)
            # A thread cannot be ended from here, so the supervisor is left to judge it.
            if any(run.stopped for run in self._working):
                raise LogosError("timeout", "A call is still running after its end.")
            return asyncio.sleep(0, {"result": None if self._working else idle_ms})
        run = self._runs.get(call["id"]) or self._start(call)
        run.join(call, connection)
        return run.outcome

    def _start(self, call: Message) -> Run:
        name, tool = call["name"], self._tools.get(call["name"])
        caller, seq = origin_of(call["id"])
        if not tool:
            raise LogosError("unknown_tool", f"{call['to']!r} has no tool {name}.")
        if seq <= self._watermarks.get(caller, -1):
            raise outcome_unknown(f"This call to {name} was made before. Its result is not kept.")
        if self._draining and not self._is_nested_in_own_run(call["id"]):
            raise LogosError("stopping", f"{call['to']!r} is stopping.")
        if problem := tool.signature.find_error(call["args"]):
            raise LogosError("invalid_arguments", f"Wrong arguments for {name}: {problem}")
        if len(self._runs) >= MAX_REMEMBERED:
            self._release(*origin_of(next(iter(self._runs))))
        run = self._runs[call["id"]] = Run(call, tool.capability["effect"], self._caller)
        run.outcome = asyncio.create_task(self._run(tool, call, run))
        self._working.add(run)
        run.outcome.add_done_callback(lambda _: self._note_end(run))
        return run

    def _note_end(self, run: Run) -> None:
        self._working.discard(run)
        self._last_end = time.monotonic()

    def _is_nested_in_own_run(self, call_id: str) -> bool:
        """Whether a call descends from one that this node has accepted, and may be waiting."""
        parent = call_id.rpartition("/")[0]
        return bool(parent) and (parent in self._runs or self._is_nested_in_own_run(parent))

    async def _run(self, tool: Tool, call: Message, run: Run) -> Message:
        name, harmless = call["name"], tool.capability["effect"] == "read"
        context = {tool.signature.context: run.context} if tool.signature.context else {}
        function = partial(tool.function, **{**call["args"], **context})
        try:
            if run.stopped:
                return run.stopped._as_reply()
            if inspect.iscoroutinefunction(tool.function):
                result = function()
            else:
                loop = asyncio.get_running_loop()
                result = await loop.run_in_executor(self._threads, _call_safely, function)
            # An async function under a plain decorator also returns an awaitable.
            if inspect.isawaitable(result):
                run.work = asyncio.create_task(_await_safely(result))
                result = await run.work
        except (Exception, asyncio.CancelledError) as error:
            if run.stopped:
                return (run.stopped if harmless else outcome_unknown(run.stopped))._as_reply()
            if isinstance(error, LogosError) and error.code == "outcome_unknown":
                return error._as_reply()
            log.warning("%s failed", name, exc_info=error)
            return LogosError("tool_failed", f"{name} failed: {error!r}")._as_reply()
        finally:
            run.clear_deadline()
            if harmless:
                self._runs.pop(call["id"], None)
        try:
            return {"result": portable(result, f"The result of {name}")}
        except LogosError as error:
            return LogosError(error.code, f"{error} The tool did run.")._as_reply()

    async def _reply(
        self, call: Message, answer: Awaitable[Message] | LogosError, connection: Connection
    ) -> None:
        outcome = answer._as_reply() if isinstance(answer, LogosError) else await answer
        await connection.send({"type": "reply", **_reply_envelope(call), **outcome})

    def _release(self, caller: str, up_to: int) -> None:
        for key in [key for key in self._runs if key.startswith(f"{caller}:")]:
            if origin_of(key)[1] <= up_to:
                del self._runs[key]
        self._watermarks[caller] = max(up_to, self._watermarks.pop(caller, 0))
        if len(self._watermarks) > MAX_REMEMBERED:
            del self._watermarks[next(iter(self._watermarks))]
        self._caller.release(caller, up_to)


def _call_safely(function: Callable[[], Any]) -> Any:
    """Wraps StopIteration, on which asyncio would hang, and SystemExit, which would end it."""
    try:
        return function()
    except (StopIteration, SystemExit) as error:
        raise RuntimeError(repr(error)) from error


async def _await_safely(result: Awaitable[Any]) -> Any:
    try:
        return await result
    except SystemExit as error:
        raise RuntimeError(repr(error)) from error


async def _settled(outcomes: list[asyncio.Task[Message]]) -> Message:
    await asyncio.gather(*outcomes)
    return {"result": None}


def _reply_envelope(call: Message) -> Message:
    return {"from": call["to"], "to": call["from"], "id": call["id"]}
