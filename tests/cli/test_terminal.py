import contextlib
import os
import subprocess
import sys

import pytest

# Another thread holds the spinner's lock at the fork, as the spinner's own does while it draws.
PROGRAM = """
import signal, threading, warnings
from treesurr import parallel, progress
from treesurr.cli import console

def warn():
    signal.alarm(60)  # so that a worker that hangs does not hang the tests
    warnings.warn("from a worker")

def draw():
    with lock:
        held.set()
        forked.wait()

held, forked = threading.Event(), threading.Event()
with console.working():
    progress.report("Working")
    lock = progress._listener.get().__self__.spinner.console._lock
    threading.Thread(target=draw).start()
    held.wait()
    with parallel.forked_pool(1, [warn]) as pool:
        call = pool.submit(parallel.inherited_call, 0)
        forked.set()
        call.result()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its workers")
def test_a_worker_forked_while_the_spinner_draws_can_warn():
    ours, theirs = os.openpty()
    with os.fdopen(ours, "rb", 0) as screen, os.fdopen(theirs, "wb", 0) as terminal:
        command, env = [sys.executable, "-c", PROGRAM], os.environ | {"TERM": "xterm"}
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=terminal, env=env)
        terminal.close()
        shown = b""
        with contextlib.suppress(OSError):  # how Linux says that the terminal was closed
            while more := screen.read(4096):
                shown += more
    assert process.wait() == 0, shown
    assert b"Working" in shown and b"UserWarning: from a worker" in shown
