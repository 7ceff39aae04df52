"""What the bus can carry."""

from __future__ import annotations

import json
from decimal import Decimal
from typing import Any

Message = dict[str, Any]

MAX_VALUE_BYTES = 16 * 1024 * 1024
MAX_VALUE_DEPTH = 100
MAX_VALUE_ITEMS = 2_000_000


class LogosError(Exception):
    """Why something failed. Branch on `code`."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code

    def _as_reply(self) -> Message:
        return {"error": {"code": self.code, "message": str(self)[:8000]}}


def outcome_unknown(why: object) -> LogosError:
    advice = "The call may or may not have taken effect. Check before you try it again."
    return LogosError("outcome_unknown", f"{why} {advice}")


def encode(value: Any) -> bytes:
    return json.dumps(value, ensure_ascii=False, allow_nan=False).encode(errors="replace")


def portable(value: Any, what: str) -> Any:
    """Copies a value, or raises if the router would skip the message that held it."""
    try:
        text = encode(value)
        copy = json.loads(text)
        fits = len(text) <= MAX_VALUE_BYTES and _count(copy, 0) <= MAX_VALUE_ITEMS
    except (TypeError, ValueError, OverflowError) as error:
        raise LogosError("not_json", f"{what} is not JSON: {error}.") from None
    except RecursionError:
        fits = False
    if not fits:
        limits = f"16 MiB, {MAX_VALUE_DEPTH} levels or {MAX_VALUE_ITEMS} values"
        raise LogosError("too_large", f"{what} is over the limit of {limits}.")
    return copy


def _count(value: Any, depth: int) -> int:
    if isinstance(value, dict):
        if "__proto__" in value:
            raise ValueError('it has the key "__proto__"')
        value = list(value.values())
    if isinstance(value, int) and abs(value) > 2**53 and Decimal(repr(float(value))) != value:
        raise ValueError("it has an integer over 2**53, which would be rounded (send a string)")
    if not isinstance(value, list):
        return 1
    if depth >= MAX_VALUE_DEPTH:
        raise RecursionError
    return 1 + sum(_count(item, depth + 1) for item in value)
