"""Outgoing calls. Each waits while its provider is away, and is retried under the same id."""

from __future__ import annotations

import asyncio
import inspect
import secrets
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, Callable

from .link import Link
from .values import LogosError, Message, outcome_unknown

DEFAULT_TIMEOUT_SECONDS = 120
MAX_TIMEOUT_MS = 2**31 - 1
MAX_IN_FLIGHT = 256
MAX_DEATHS = 4
NOT_ACCEPTED = ("no_recipient", "stopping")

Listener = Callable[[Any], object]

_callback_tasks: set[asyncio.Task[None]] = set()


def notify(listener: Listener, value: Any) -> None:
    """Runs a user's callback, plain or async, where what it raises cannot break the link."""

    async def run() -> None:
        if inspect.isawaitable(result := listener(value)):
            await result

    task = asyncio.create_task(run())
    _callback_tasks.add(task)
    task.add_done_callback(_callback_tasks.discard)


@dataclass
class OutgoingCall:
    request: Message
    node: Message
    effect: str
    deadline: float
    #: The call is made by a tool that would make it again after a death.
    may_rerun: bool
    on_progress: Listener | None
    #: The call may have reached its provider.
    reached: bool = False
    #: The only incarnation that may receive the call, if its provider has no stream.
    pinned: str | None = None
    #: The incarnations of its provider to which the call has lost its link.
    lost_incarnations: set[str] = field(default_factory=set)
    reply: asyncio.Future[Message] | None = None


class Caller:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._calls: dict[str, OutgoingCall] = {}
        #: One limiter per provider and depth, so that no call takes a slot from its nested calls.
        self._limiters: dict[tuple[str, int], asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(MAX_IN_FLIGHT)
        )
        #: The providers that retain each caller's results, and the last call sent to each.
        self._holders: dict[str, dict[str, int]] = {}

    async def call(
        self,
        request: Message,
        timeout: float | None = None,
        on_progress: Listener | None = None,
        may_rerun: bool = False,
    ) -> Any:
        await self._link.until(lambda: self._link.expected is not None)
        node, capability = self._route(request, may_rerun)
        if timeout is None:
            timeout = capability.get("timeoutMs", DEFAULT_TIMEOUT_SECONDS * 1000) / 1000
        timeout = min(timeout, MAX_TIMEOUT_MS // 1000)
        deadline = asyncio.get_running_loop().time() + timeout
        call = OutgoingCall(request, node, capability["effect"], deadline, may_rerun, on_progress)
        self._calls[request["id"]] = call
        reply = None
        try:
            reply = await asyncio.wait_for(self._send(call), timeout)
        except (LogosError, asyncio.TimeoutError) as error:
            late = f"The call to {request['name']} had no answer within {timeout} s."
            failure = error if isinstance(error, LogosError) else LogosError("timeout", late)
            may_have_acted = call.reached and call.effect != "read"
            raise (outcome_unknown(failure) if may_have_acted else failure) from None
        finally:
            self._calls.pop(request["id"], None)
            if call.reached and reply is None:
                self._post(call.node["id"], type="cancel", id=request["id"])
        if "error" in reply:
            raise LogosError(reply["error"]["code"], reply["error"]["message"])
        return reply["result"]

    def receive(self, message: Message) -> None:
        call = self._calls.get(message["id"])
        if not call or not call.reply or call.reply.done() or call.node["id"] != message["from"]:
            return
        if message["type"] == "reply":
            call.reply.set_result(message)
        elif call.on_progress:
            notify(call.on_progress, message["data"])

    def fail_pending(self) -> None:
        for call in self._calls.values():
            if call.reply and not call.reply.done():
                call.reply.set_result({"error": {"code": "link_lost"}})

    def release(self, caller: str, up_to: int) -> None:
        holders = self._holders.pop(caller, {})
        for node, last in holders.items():
            self._post(node, type="release", caller=caller, upTo=up_to)
            if last > up_to:
                self._holders.setdefault(caller, {})[node] = last

    async def _send(self, call: OutgoingCall) -> Message:
        link, loop = self._link, asyncio.get_running_loop()
        async with self._limiters[call.node["id"], call.request["id"].count("/")]:
            while True:
                await link.until(lambda: link.connection and self._is_present(call))
                assert link.connection
                to, changed, reached = call.node["id"], link.changed, call.reached
                caller, seq = origin_of(call.request["id"])
                holders = self._holders.setdefault(caller, {})
                holders[to] = max(seq, holders.get(to, 0))
                left_ms = max(1, round((call.deadline - loop.time()) * 1000))
                message = {"type": "call", "from": link.row["id"], "to": to, "timeoutMs": left_ms}
                if call.pinned:
                    message["incarnation"] = call.pinned
                incarnation, lost = link.nodes[to]["incarnation"], call.lost_incarnations
                if incarnation not in lost and len(lost) >= MAX_DEATHS:
                    why = f"The process running {call.request['name']} died {MAX_DEATHS} times."
                    raise LogosError("provider_failed", why)
                call.reached, call.reply = True, loop.create_future()
                await link.connection.send({**message, **call.request})
                reply = await call.reply
                code = reply.get("error", {}).get("code")
                if code in NOT_ACCEPTED:
                    call.reached = reached
                elif code != "link_lost":
                    return reply
                else:
                    lost.add(incarnation)
                await changed.wait()

    def _is_present(self, call: OutgoingCall) -> bool:
        if not call.reached:
            call.node, capability = self._route(call.request, call.may_rerun)
            call.effect, call.pinned = capability["effect"], None
        name, to = call.request["name"], call.node["id"]
        node = self._link.nodes.get(to)
        if not node:
            for each in self._returning():
                if each["id"] == to:
                    if each.get("onDemand"):
                        self._wake(to)
                    return False
            raise LogosError("provider_failed", f"The provider of {name} has left.")
        if call.effect in ("read", "idempotent"):
            return True
        # A provider remembers a call in its stream or, if it has none, for as long as it lives.
        pin = None if "stream" in node else node["incarnation"]
        if node.get("stream") != call.node.get("stream") or (call.reached and pin != call.pinned):
            raise LogosError("provider_failed", f"The process running {name} died in the call.")
        call.pinned = pin
        return True

    def _route(self, request: Message, may_rerun: bool) -> tuple[Message, Message]:
        name = request["name"]
        node, capability = self._find_provider(name)
        if may_rerun and capability["effect"] == "outward" and "stream" not in node:
            why = "neither process could remember the call through a death. Make this tool outward"
            raise LogosError("bad_usage", f"It may not call {name}: {why}.")
        rules = self._link.approval
        needed = rules.get(name, capability.get("approval"))
        if rules.get(f"effect:{capability['effect']}", needed) and "approved" not in request:
            raise LogosError("approval_required", f"{name} needs approval, and did not run.")
        return node, capability

    def _find_provider(self, name: str) -> tuple[Message, Message]:
        bound = self._link.nodes.get(self._link.bindings.get(name, ""))
        for node in [bound] if bound else self._returning():
            for capability in node["provides"]:
                if capability["name"] == name and ":" not in name:
                    return node, capability
        raise LogosError("unknown_tool", f"There is no tool named {name!r}.")

    def _returning(self) -> list[Message]:
        return [node for node in self._link.expected or [] if "failure" not in node]

    def _wake(self, node: str) -> None:
        call_id = f"{secrets.token_hex(10)}:1"
        self._post("supervisor", type="call", id=call_id, name="logos:wake", args={"node": node})

    def _post(self, to: str, **fields: Any) -> None:
        self._link.post({"from": self._link.row["id"], "to": to, **fields})


def origin_of(call_id: str) -> tuple[str, int]:
    caller, _, rest = call_id.partition(":")
    return caller, int(rest.partition("/")[0])
