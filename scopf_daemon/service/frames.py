"""Messages between the daemon and its worker: a count, that many lengths, and then the parts."""

import struct
from collections.abc import Iterator, Sequence
from typing import IO

# The first part of a message from the worker. The next two come with a run, a plan and its warm starts.
READY, INTERIM, FINAL, PRICE = b"ready", b"interim", b"final", b"price"
STOP = b"stop"  # to the worker: end the job as at its deadline


def write_message(pipe: IO[bytes], parts: Sequence[bytes]) -> None:
    pipe.write(struct.pack(f"<B{len(parts)}Q", len(parts), *map(len, parts)))
    pipe.writelines(parts)
    pipe.flush()


def read_messages(pipe: IO[bytes]) -> Iterator[list[bytes]]:
    """Until the pipe closes. A message that is cut short is dropped."""
    while head := pipe.read(1):
        if len(lengths := pipe.read(8 * head[0])) < 8 * head[0]:
            return
        sizes = struct.unpack(f"<{head[0]}Q", lengths)
        parts = [pipe.read(size) for size in sizes]
        if tuple(map(len, parts)) != sizes:
            return
        yield parts
