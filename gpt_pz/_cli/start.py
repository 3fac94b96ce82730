"""The entry point of `gpt-pz`. It imports nothing slow until it can answer a Ctrl-C."""

import os
import signal


def _stop(number: int, frame: object) -> None:
    # An exception raised inside NumPy's or SciPy's start-up comes out as any other, or not at all.
    os.write(2, b"gpt-pz: interrupted\n")
    os._exit(128 + number)


def start() -> int:
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, _stop)
    from .main import main

    signal.signal(signal.SIGINT, usual)
    return main()
