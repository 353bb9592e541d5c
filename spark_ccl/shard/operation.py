"""What engines deliver to shards, and how the replies add up."""

from __future__ import annotations

import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import reduce
from typing import Generic, TypeVar

from spark_ccl.shard.shard import Shard

Reply = TypeVar("Reply", bound=tuple)
"""A named tuple whose fields add up with ``+``: numbers, arrays or lists."""


class Operation(ABC, Generic[Reply]):
    """Work that an engine runs on every shard, adding up the replies.

    It must give the right reply when it runs twice, and on a shard that has lost its state. A reply
    must share no memory with the shard, whose files may be replaced.
    """

    @abstractmethod
    def __call__(self, shard: Shard) -> Reply: ...

    @property
    def reply_bytes(self) -> int:
        """About the size of one shard's reply, or 0 if it is small.

        Engines plan transport by it.
        """
        return 0

    @property
    def multiply_adds(self) -> int:
        """About the multiply-adds for each coordinate of each point. 0 if few, or not known.

        An engine may spread the points over more executors before a costly operation.
        """
        return 0


class DivisibleWork(ABC, Generic[Reply]):
    """Work that needs no points, and can be divided among any number of cores."""

    reply_bytes = 0
    """Each part replies about different centers, so adding replies on the way would save nothing.
    """

    @abstractmethod
    def __call__(self, part: int, parts: int) -> Reply: ...


def sum_replies(replies: Iterable[Reply]) -> Reply:
    """Add the replies up, field by field."""

    def add(a: Reply, b: Reply) -> Reply:
        return type(a)(*(x + y for x, y in zip(a, b, strict=True)))

    return reduce(add, replies)


def new_stamp() -> int:
    """A name for a state that no other fit or round uses. It has no effect on results."""
    return 1 + secrets.randbits(62)
