"""A node's tag table, loaded when it is first needed."""

import ctypes as c
import os
from collections.abc import Callable, Iterable
from typing import Any

from . import _library as lib

TagValue = float | Iterable[float]


class Tags:
    def __init__(self, client: lib.Handle, path: str | os.PathLike[str] | None) -> None:
        self._client = client
        self._path = None if path is None else os.fsencode(path)
        self._handle: lib.Handle | None = None

    @property
    def handle(self) -> lib.Handle:
        if self._handle is None:
            with self._client as client:
                self._handle = lib.Handle(lib.tags_close, lib.tags_open, client, self._path)
        return self._handle

    def set(self, call: Callable[..., Any], target: c.c_void_p, name: str, value: TagValue) -> None:
        """Passes a value to lib.write_tag or lib.stage_tag."""
        values = list(value) if isinstance(value, Iterable) else [value]
        with self.handle as tags:
            call(target, tags, name.encode(), (c.c_double * len(values))(*values), len(values))
