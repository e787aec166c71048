"""A steady load of numbered records through `htp append`, and a check of what became of them."""

import subprocess
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import IO

from .system import LabError, wait_until

TICK_SECONDS = 0.01


class Writer:
    """Feeds `command`, an `htp append`, with `rate` records a second for at most `seconds`.

    It notes each acknowledgement and when it came. It stays within a second's worth of records
    ahead of them, so a stall leaves no great backlog.
    """

    def __init__(
        self, name: str, command: list[str], rate: int = 500, size: int = 200, seconds: float = 300
    ) -> None:
        self.name = name
        self.sent = 0
        self.acks: list[tuple[float, bytes]] = []
        self._size = size
        self._stopping = threading.Event()
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `end`)
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._errors
        )
        feed = (self._process.stdin, rate, time.monotonic() + seconds)
        self._threads = [
            threading.Thread(target=self._feed, args=feed, daemon=True),
            threading.Thread(target=self._collect, args=(self._process.stdout,), daemon=True),
        ]
        for thread in self._threads:
            thread.start()

    def record(self, number: int) -> bytes:
        return f"{self.name} {number} ".encode().ljust(self._size, b"abcdefg"[number % 7 :][:1])

    def wait_progress(self, timeout: float = 30) -> None:
        """Wait until a record that is sent after this call has been acknowledged."""
        mark = self.sent

        def passed() -> bool:
            if self._process.poll() is not None:
                raise LabError(f"writer {self.name} ended early: {self.end()}")
            return len(self.acks) > mark

        wait_until(passed, f"writer {self.name} to get record {mark} acknowledged", timeout)

    def longest_stall(self, since: float) -> float:
        """The longest wait for an acknowledgement since a `time.monotonic()`, in seconds."""
        times = [since, *(at for at, _ in self.acks if at > since)]
        if not self._stopping.is_set() or len(times) == 1:
            times.append(time.monotonic())
        return max(later - earlier for earlier, later in pairwise(times))

    def finish(self) -> None:
        """Send no more, and require every record to be acknowledged."""
        status, errors = self.end()
        if status != 0 or len(self.acks) != self.sent:
            progress = f"{len(self.acks)} of {self.sent} acknowledged"
            raise LabError(f"writer {self.name} exited with {status}, {progress}: {errors}")

    def kill(self) -> None:
        """End the client at once: it resends nothing."""
        self._process.kill()
        self.end()

    def end(self) -> tuple[int, str]:
        """Send no more, and return the client's exit status and messages."""
        self._stopping.set()
        status = self._process.wait(120)
        for thread in self._threads:
            thread.join()
        if self._errors.closed:
            return status, ""
        with self._errors as errors:
            errors.seek(0)
            return status, errors.read().decode(errors="replace")

    def _feed(self, stdin: IO[bytes], rate: int, deadline: float) -> None:
        burst = max(1, round(rate * TICK_SECONDS))
        with suppress(BrokenPipeError), stdin:
            while not self._stopping.wait(burst / rate) and time.monotonic() < deadline:
                if self.sent - len(self.acks) < rate:
                    first, self.sent = self.sent, self.sent + burst
                    stdin.writelines(self.record(n) + b"\n" for n in range(first, self.sent))
                    stdin.flush()

    def _collect(self, stdout: IO[bytes]) -> None:
        with stdout:
            for line in stdout:
                if line.endswith(b"\n"):
                    self.acks.append((time.monotonic(), line.strip()))


def check_history(copies: Mapping[str, bytes], writers: Sequence[Writer]) -> None:
    """Require that nothing acknowledged was lost, repeated, reordered, moved or changed.

    `copies` holds each node's output of `htp read`, from position 0. Records that are not these
    writers' are only compared between the copies.
    """
    (first_node, log), *others = copies.items()
    for node, copy in others:
        if copy != log:
            raise AssertionError(f"the copies on {first_node} and {node} differ")
    records = log.split(b"\n")[:-1]
    for writer in writers:
        prefix = f"{writer.name} ".encode()
        positions = [at for at, record in enumerate(records) if record.startswith(prefix)]
        if not len(writer.acks) <= len(positions) <= writer.sent:
            counts = f"sent {writer.sent} records and {len(writer.acks)} were acknowledged"
            raise AssertionError(f"{writer.name} {counts}, but the log has {len(positions)}")
        for number, at in enumerate(positions):
            if records[at] != writer.record(number):
                raise AssertionError(f"position {at} is not record {number}: {records[at][:40]!r}")
        for (_, ack), at in zip(writer.acks, positions, strict=False):
            if ack not in (b"durable", b"%d" % at):
                raise AssertionError(f"{writer.name} was told {ack!r} for the record at {at}")
