"""What reads return. Each is a copy, and does not change afterwards."""

from dataclasses import dataclass
from typing import Any, NamedTuple


class Span(NamedTuple):
    """Consecutive words of an area."""

    at: int
    words: int


@dataclass(frozen=True, slots=True)
class Sender:
    """A node's words and state, all from one update."""

    node: int
    area1: list[int]
    area2: list[int]
    area3: list[int]
    valid: bool
    """The node is in the ring and declares its data valid."""
    age: float | None
    """Seconds since its data last arrived, if it ever has."""
    updates: int
    """How often its data has arrived."""
    in_ring: bool
    hosted: bool
    """It is a station of the attached node."""
    status: int
    """Its upper-layer status (ULS): test it with RUN, WARNING and ALARM."""
    link_status: int
    """Its link status (LKS)."""
    spans: tuple[Span, ...]
    """Where its words are in areas 1, 2 and 3."""


@dataclass(frozen=True, slots=True)
class Reading:
    """A range of words."""

    words: list[int]
    valid: bool
    """Every word is held by a node whose data is valid."""
    age: float | None
    """The age in seconds of the oldest data in it, if any has arrived."""


@dataclass(frozen=True, slots=True)
class TagReading:
    """A tag's value."""

    value: Any
    """A bool, an int or a float, as the table says; for an array, a list of them."""
    valid: bool
    age: float | None


def seconds(age_ns: int) -> float | None:
    return None if age_ns == 2**64 - 1 else age_ns / 1e9
