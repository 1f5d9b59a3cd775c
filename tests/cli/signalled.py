"""Run a command that gets a signal once three chunks are done: ``signalled.py NUMBER ARGUMENTS...``."""

import itertools
import os
import signal
import sys
import threading

from lossmap.cli import main
from lossmap.core.storage.stores import Draft

done, mark_done, noticed = itertools.count(1), Draft.mark_done, threading.Event()


def on_ctrl_c(*arguments):
    noticed.set()
    signal.default_int_handler(*arguments)


def mark_and_signal(draft, *part):
    mark_done(draft, *part)
    if next(done) == 3:
        os.kill(os.getpid(), int(sys.argv[1]))
        noticed.wait(60)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, on_ctrl_c)
    Draft.mark_done = mark_and_signal
    sys.exit(main(sys.argv[2:]))
