"""Running system tools and waiting for conditions."""

import shlex
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
Arg = str | int | Path


class LabError(Exception):
    """The lab could not do what was asked."""


def run(*command: Arg, stdin: str = "") -> str:
    """Run a tool to its end and return its output."""
    words = [str(word) for word in command]
    done = subprocess.run(words, input=stdin, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise LabError(f"`{shlex.join(words)}` failed: {done.stderr.strip()}")
    return done.stdout


def wait_until(condition: Callable[[], T | None], what: str, timeout: float = 30) -> T:
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(0.05)
    return result
