"""Where the text of GPT and Grid goes. They print all of it to stdout, their errors too."""

import atexit
import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .keeper import shown_on_failure


@contextmanager
def to_stderr(log: bool) -> Iterator[None]:
    """Send the text of GPT and Grid to stderr for good. GPT is to be imported inside the block.

    Without `log`, the start-up text is shown only if the import fails, and later only Grid's is.
    """
    with suppress(OSError, ValueError, AttributeError):  # an abort would lose what C has buffered
        c = ctypes.CDLL(None)
        c.setvbuf(ctypes.c_void_p.in_dll(c, "stdout"), None, 1, ctypes.c_size_t(0))
    if log:
        os.dup2(2, 1)
        yield
        return
    with shown_on_failure(2) as kept:
        os.dup2(kept.fileno(), 1)
        try:
            yield
        finally:
            sys.stdout.flush()
            os.dup2(2, 1)
    from .._backends.gpt.ranks import linked

    sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    atexit.register(os.dup2, os.open(os.devnull, os.O_WRONLY), 1)  # GPT's farewell
    with suppress(OSError, AttributeError):  # Grid silences all ranks but the first
        linked()["_ZN4Grid20Grid_unquiesce_nodesEv"]()
