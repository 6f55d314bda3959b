"""The process that answers. It changes nothing."""

import logging
from contextlib import suppress
from pathlib import Path

from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.analysis.analyst import ANSWER, FAULT, REFUSAL
from scopf_daemon.service.analysis.answers import answer
from scopf_daemon.service.child import join_the_daemon

log = logging.getLogger("scopf_daemon.service.analysis.process")


def main() -> None:
    # Short of memory, Linux should end this one. Its priority stays: a lower one gets no turn on a busy machine.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    questions, send = join_the_daemon()
    while True:
        try:
            send([ANSWER, answer(*questions.get())])
        except InputError as error:
            send([REFUSAL, str(error).encode(errors="replace")])
        except Exception as error:
            log.exception("A question could not be answered")
            send([FAULT, f"internal error: {error!r}".encode(errors="replace")])


if __name__ == "__main__":
    main()
