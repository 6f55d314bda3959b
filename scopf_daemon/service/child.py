"""A process of our own that the daemon talks to through pipes, seen from either end."""

import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread

from scopf_daemon.service.frames import read_messages, write_message
from scopf_daemon.service.logs import configure_logging

Send = Callable[[Sequence[bytes]], None]


class Child:
    def __init__(self, module: str) -> None:
        self.started = time.monotonic()
        self.messages = SimpleQueue[list[bytes] | None]()  # None once it has ended
        self._sender: Thread | None = None
        # -P keeps the working folder, which may hold anything, off the module path.
        command = [sys.executable, "-P", "-m", module]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
        Thread(target=self._listen, name=f"from {module}", daemon=True).start()

    def send(self, parts: Sequence[bytes]) -> None:
        """In a thread, since a child that hangs does not read."""

        earlier = self._sender

        def write() -> None:
            with suppress(OSError, ValueError):
                if earlier:
                    earlier.join()
                write_message(self.process.stdin, parts)  # type: ignore[arg-type]

        self._sender = Thread(target=write, name="to child", daemon=True)
        self._sender.start()

    def end(self) -> str:
        """Says how it ended."""
        self.process.kill()
        with suppress(subprocess.TimeoutExpired, OSError):
            self.process.wait(5)
            self.process.stdin.close()  # type: ignore[union-attr]
        status = self.process.returncode or 0
        return f"signal {-status} ({signal.strsignal(-status)})" if status < 0 else f"status {status}"

    def _listen(self) -> None:
        with self.process.stdout as pipe:  # type: ignore[union-attr]
            for message in read_messages(pipe):
                self.messages.put(message)
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(1)  # for its own exit status
        self.messages.put(None)


def join_the_daemon() -> tuple[SimpleQueue[list[bytes]], Send]:
    """In the child: what the daemon sends, and the way back. The child ends with the daemon, however that ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    configure_logging(logging.WARNING)
    to_daemon, received = os.fdopen(os.dup(1), "wb"), SimpleQueue[list[bytes]]()
    os.dup2(2, 1)  # solvers print

    def listen() -> None:
        for message in read_messages(sys.stdin.buffer):
            received.put(message)
        os._exit(0)

    def send(parts: Sequence[bytes]) -> None:
        try:
            write_message(to_daemon, parts)
        except BrokenPipeError:
            os._exit(0)

    Thread(target=listen, daemon=True).start()
    return received, send
