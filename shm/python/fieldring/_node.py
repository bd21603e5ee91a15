"""A running node."""

import ctypes as c
import os
from collections.abc import Iterable

from . import _library as lib
from ._claim import Claim
from ._errors import Invalid
from ._messages import Listener, Response, body
from ._tags import Tags, TagValue
from ._values import Reading, Sender, Span, TagReading, seconds

_LARGEST_AREA = 1 << 20


def attach(
    name: str | None = None,
    *,
    tags: str | os.PathLike[str] | None = None,
    stall_timeout: float = 0.5,
) -> "Node":
    """Attaches to the node of this name, or without one, to the only one that runs.

    `tags` is a CSV file to use instead of the one that the node's config names. Calls raise
    NodeDown once the node has stopped, or its engine has stood still for `stall_timeout` seconds,
    and work again when it is back.
    """
    return Node(name, tags, stall_timeout)


class Node:
    """A view of a running node's common memory (CM). Threads may share it."""

    def __init__(self, name: str | None, tags: str | os.PathLike[str] | None, stall: float) -> None:
        def client(name: str | None) -> lib.Handle:
            handle = lib.Handle(lib.detach, lib.attach, None if name is None else name.encode())
            with handle as pointer:
                lib.set_timeouts(pointer, lib.milliseconds("stall_timeout", stall), 500)
            return handle

        self._reader = client(name)
        with self._reader as reader:
            self.name: str = lib.name(reader).decode()
        # Calls that block have clients of their own, so that they hold up no other thread's reads.
        self._waiter = client(self.name)
        self._control = client(self.name)
        self._tags = Tags(self._control, tags)
        self._claims: dict[tuple[int, int], Claim] = {}
        self._buffers = [(lib.u16 * size)() for size in (512, 8192, 0)]

    def read_node(self, node: int) -> Sender:
        """A node's three areas and its state, all from one update."""
        got = lib.Sender()
        with self._reader as client:
            while True:
                arguments = [part for buffer in self._buffers for part in (buffer, len(buffer))]
                lib.read_node(client, lib.unsigned("node", node), *arguments, got)
                spans = tuple(Span(span.at, span.words) for span in got.spans)
                if spans[2].words <= len(self._buffers[2]):
                    break
                self._buffers[2] = (lib.u16 * spans[2].words)()
            one, two, three = (b[: s.words] for b, s in zip(self._buffers, spans, strict=True))
        return Sender(
            node=node,
            area1=one,
            area2=two,
            area3=three,
            valid=got.valid,
            age=seconds(got.age_ns),
            updates=got.updates,
            in_ring=got.in_ring,
            hosted=got.hosted,
            status=got.status,
            link_status=got.link_status,
            spans=spans,
        )

    def read(self, area: int, address: int, count: int = 1) -> Reading:
        """Words of an area. Each sender's part comes from one update; nobody's words are zero."""
        if not 0 <= count <= _LARGEST_AREA:
            raise Invalid(f"no area has {count} words")
        words, got = (lib.u16 * count)(), lib.Reading()
        with self._reader as client:
            lib.read(client, *_place(area, address), words, count, got)
        return Reading(words[:], got.valid, seconds(got.age_ns))

    def read_tag(self, name: str) -> TagReading:
        """The value of a tag, or with "name[index]", of an array's element."""
        tag, got = lib.Tag(), lib.Reading()
        with self._tags.handle as tags, self._reader as client:
            lib.tags_find(tags, name.encode(), tag)
            doubles = (c.c_double * tag.count)()
            lib.read_tag(client, tags, name.encode(), doubles, tag.count, got)
        kind = bool if tag.is_bool else float if tag.is_real else int
        values = [kind(double) for double in doubles]
        return TagReading(values if tag.is_array else values[0], got.valid, seconds(got.age_ns))

    def wait_cycle(self, timeout: float | None = 1.0) -> int:
        """Sleeps until the ring completes a cycle, and returns their number so far.

        Raises Timeout after so many seconds.
        """
        cycles = lib.u64()
        with self._waiter as client:
            lib.patiently(timeout, lambda limit: lib.wait_cycle(client, limit, cycles))
        return cycles.value

    def claim(self, node: int, *, heartbeat: float | None = 1.0) -> Claim:
        """Takes a hosted station's outputs, until the claim or this object is closed.

        The station announces the loss of its owner after `heartbeat` seconds without a
        publication or a heartbeat; None sets no limit. Asking again gives the same claim.
        """
        key = lib.unsigned("node", node), lib.milliseconds("heartbeat", heartbeat or 0)
        if key not in self._claims or self._claims[key].closed:
            with self._control as client:
                handle = lib.Handle(lib.release, lib.claim_station, client, *key)
            self._claims[key] = Claim(handle, node, self._tags)
        return self._claims[key]

    def write(self, area: int, address: int, words: Iterable[int]) -> None:
        """Sets words of a hosted station that nobody has claimed. They stay set."""
        buffer = lib.words(words)
        with self._control as client:
            lib.write(client, *_place(area, address), buffer, len(buffer))

    def write_tag(self, name: str, value: TagValue) -> None:
        """Sets a tag in a hosted station that nobody has claimed. It stays set."""
        with self._control as client:
            self._tags.set(lib.write_tag, client, name, value)

    def send(
        self,
        to: int,
        tcd: int,
        data: bytes = b"",
        *,
        sender: int | None = None,
        address: int = 0,
        size: int = 0,
    ) -> Response:
        """Sends a message, and waits for its acknowledgement or for a service's response.

        Codes 10000 to 59999 are transparent messages. `sender` is a hosted station; `address`
        and `size` are for block services.
        """
        data = memoryview(data).tobytes()
        if len(data) > lib.Message.data.size:
            raise Invalid(f"{len(data)} octets do not fit a message; split the data")
        message = lib.Message(
            address=lib.unsigned("address", address),
            size=lib.unsigned("size", size, 16),
            tcd=lib.unsigned("tcd", tcd, 16),
            length=len(data),
            sender=lib.unsigned("sender", sender or 0, 8),
            receiver=lib.unsigned("to", to, 8),
            data=tuple(data),
        )
        # A client for this call alone: the answer may have to come from another thread's calls.
        with lib.Handle(lib.detach, lib.attach, self.name.encode()) as client:
            lib.send(client, message, message)
        return Response(message.sender, message.tcd, message.result, body(message))

    def listen(self, station: int | None = None) -> Listener:
        """Starts to receive the messages of one hosted station, or of all."""
        number = lib.unsigned("station", station or 0)
        with self._control as client:
            return Listener(lib.Handle(lib.listener_close, lib.listen, client, number))

    def close(self) -> None:
        """Gives up every claim and detaches."""
        for claim in self._claims.values():
            claim.close()
        for client in (self._reader, self._waiter, self._control):
            client.close()

    def __enter__(self) -> "Node":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<fieldring.Node {self.name!r}>"


def _place(area: int, address: int) -> tuple[int, int]:
    return lib.unsigned("area", area), lib.unsigned("address", address)
