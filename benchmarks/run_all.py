"""Run every speed benchmark, or those whose names are given, one after another."""

import argparse
import os
import platform
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
from timing import DATA

from napari_emseg.threads import cores

SCRIPTS = {
    p.stem.removeprefix("speed_"): p for p in sorted(Path(__file__).parent.glob("speed_*.py"))
}


def launcher():
    """Return the command that starts Python, on a virtual screen if there is no real one."""
    headless = sys.platform == "linux" and not os.environ.get("DISPLAY")
    screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1400x900x24"]
    return [*(screen if headless and shutil.which("xvfb-run") else []), sys.executable]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(SCRIPTS))
    parser.add_argument("--skip", nargs="+", default=[], choices=SCRIPTS, metavar="NAME")
    given = parser.parse_args()
    if unknown := set(given.names) - SCRIPTS.keys():
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    if not DATA.is_dir():
        parser.error(f"the public data is not in {DATA}; set EMSEG_DATA")
    memory = psutil.virtual_memory().total / 1e9
    print(
        f"{platform.platform()}, {cores()} cores, {memory:.0f} GB, Python {sys.version.split()[0]}"
    )
    if (busy := psutil.cpu_percent(1)) > 10:
        print(f"The processor is {busy:.0f}% busy already, so the times will be too long.")
    failed = []
    for name in (name for name in given.names or SCRIPTS if name not in given.skip):
        print(f"\n== {name}", flush=True)
        started = time.perf_counter()
        if subprocess.run([*launcher(), SCRIPTS[name]]).returncode:
            failed.append(name)
        print(f"({time.perf_counter() - started:.0f} s)")
    return f"\nFailed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
