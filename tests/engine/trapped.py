"""`emseg` with one more stage, which logs the sections that it sees and falls into a trap once.

The trap is a file in the working directory: `hang` or `die`. Sections carry their number in their
first pixel. Worker processes import this script too.
"""

import os
import signal
import sys
import time
from pathlib import Path

from napari_emseg.cli import main
from napari_emseg.stages.declaration import Checkpoint, Grey, stage

TRAPPED_SECTION = 5


@stage
def trap(image: Grey, checkpoint: Checkpoint) -> Grey:
    """Pass the image on."""
    with Path("seen").open("a") as log:
        log.write(f"{image[0, 0]} {os.getpid()}\n")
    if image[0, 0] == TRAPPED_SECTION and Path("die").exists():
        Path("die").unlink()
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    if image[0, 0] == TRAPPED_SECTION and Path("hang").exists():
        Path("hang").rename("hanging")
        for _ in range(6000):
            checkpoint()
            time.sleep(0.05)
    return image


if __name__ == "__main__":
    # As in a terminal. Tests that a shell starts in the background inherit an ignored Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.exit(main())
