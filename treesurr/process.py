"""What the command line may assume about its process, and a library may not."""

import atexit
import gc
import sys

may_fork = False


def take_over() -> None:
    """Declare that this process does nothing but run one command."""
    global may_fork
    may_fork = sys.platform == "linux"
    # The libraries make a million objects as they load, and none of them is garbage.
    gc.set_threshold(2_000_000)
    atexit.register(gc.freeze)
