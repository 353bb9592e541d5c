"""What engines deliver to shards, and how the replies add up."""

from __future__ import annotations

import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import reduce
from typing import Any, Generic, TypeVar

from spark_ccl.shard.shard import Shard

Reply = TypeVar("Reply", bound=tuple)
"""A named tuple whose fields add up with ``+``: numbers, arrays or lists."""


class Operation(ABC, Generic[Reply]):
    """Work for every shard. It can run twice, or on a shard that has lost its state.

    A reply may share memory with the shard, and so holds only until the next operation.
    """

    @abstractmethod
    def __call__(self, shard: Shard) -> Reply: ...

    @property
    def reply_bytes(self) -> int:
        """About the size of one shard's reply, where that can be large."""
        return 0

    @property
    def work(self) -> int:
        """The multiply-adds for each coordinate of each point, where many are certain."""
        return 0


class Division(ABC, Generic[Reply]):
    """Work that needs no points, and can be divided among any number of cores."""

    reply_bytes = 0
    """The parts of its reply do not overlap, so adding them on the way would save nothing."""

    @abstractmethod
    def __call__(self, part: int, parts: int) -> Reply: ...


def merged(replies: Iterable[Reply]) -> Reply:
    def add(a: Any, b: Any) -> Any:
        return type(a)(*(x + y for x, y in zip(a, b, strict=True)))

    return reduce(add, replies)


def new_stamp() -> int:
    """A name for a state that no other fit or round uses. It has no effect on results."""
    return 1 + secrets.randbits(62)
