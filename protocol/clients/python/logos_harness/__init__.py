"""A Logos node in Python 3.9 or later, on the standard library alone."""

from .node import Node
from .tools import Context
from .values import LogosError

__all__ = ["Context", "LogosError", "Node"]
