"""Text that is printed only if this process fails, however it does so."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

_KEEPER = (
    "import signal, sys; signal.signal(signal.SIGTERM, signal.SIG_IGN); "
    "sys.stdout.buffer.write(sys.stdin.buffer.read())"
)


@contextmanager
def shown_on_failure(descriptor: int) -> Iterator[IO[bytes]]:
    """A pipe whose content goes to the descriptor if the block raises, or the process dies in it.

    Another process holds the content, so that it outlasts an abort or a SIGKILL of this one.
    """
    with subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _KEEPER],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=descriptor,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # a launcher kills the whole group of a rank that has failed
    ) as keeper:
        assert keeper.stdin
        yield keeper.stdin
        keeper.kill()
