"""A disk of the lab's own: an ext4 image on a loop device, which can hang, fail or lose power.

Freezing or shutting down acts on whichever file system holds a path. So every such call first
proves that the open directory is on this disk's image, and never on the machine's own disk.
"""

import errno
import fcntl
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .system import LabError, run, wait_until

FIFREEZE = 0xC0045877
FITHAW = 0xC0045878
EXT4_IOC_SHUTDOWN = 0x8004587D
EXT4_GOING_FLAGS_NOLOGFLUSH = 2


@dataclass(frozen=True)
class Disk:
    """The disk mounted at `path`. Its image lies beside it."""

    path: Path

    @property
    def image(self) -> Path:
        return self.path.with_suffix(".img")

    def create(self, mebibytes: int) -> None:
        """Format a sparse image, with no blocks reserved for root, and mount it."""
        self.path.parent.mkdir(exist_ok=True)
        if self.image.exists():
            raise LabError(f"disk {self.path.name} exists already; choose another name")
        with self.image.open("xb") as image:
            image.truncate(mebibytes << 20)
        run("mkfs.ext4", "-q", "-m0", "-b4096", "-E", "lazy_journal_init=1", self.image)
        self.mount()

    def mount(self) -> None:
        self.path.mkdir(exist_ok=True)
        run("mount", "-o", "loop,noinit_itable", self.image, self.path)

    def unmount(self) -> None:
        """Unmount, as soon as the kernel has closed the files of processes that have ended."""

        def unmounted() -> bool:
            with suppress(LabError):
                run("umount", self.path)
            return not self.path.is_mount()

        wait_until(unmounted, f"the processes that use {self.path} to end")
        # Commands on test hosts hold copies of the mount. Removing its directory drops those too.
        with suppress(FileNotFoundError):
            self.path.rmdir()
        wait_until(lambda: not run("losetup", "-j", self.image), f"{self.image} to be released")

    def freeze(self) -> None:
        """Make every write hang until `thaw`."""
        with self._root() as root:
            fcntl.ioctl(root, FIFREEZE, 0)

    def thaw(self) -> None:
        """Let writes go on. Does nothing to a disk that is not frozen."""
        with self._root() as root:
            try:
                fcntl.ioctl(root, FITHAW, 0)
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise

    def fail(self) -> None:
        """Make every write and flush fail from now on. What was not flushed is lost."""
        with self._root() as root:
            fcntl.ioctl(root, EXT4_IOC_SHUTDOWN, struct.pack("I", EXT4_GOING_FLAGS_NOLOGFLUSH))

    def remount(self) -> None:
        """Come back after `fail`, as after a reboot. Its users must have ended."""
        self.unmount()
        self.mount()

    def fill(self, leave_bytes: int = 0) -> None:
        """Take the free space with a ballast file."""
        with self._root() as root:
            ballast = os.open("ballast", os.O_WRONLY | os.O_CREAT, dir_fd=root)
        try:
            space = os.fstatvfs(ballast)
            if (excess := space.f_bavail * space.f_frsize - leave_bytes) > 0:
                os.posix_fallocate(ballast, os.fstat(ballast).st_size, excess)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
        finally:
            os.close(ballast)

    def free(self) -> None:
        """Give back what `fill` took."""
        (self.path / "ballast").unlink(missing_ok=True)

    def destroy(self) -> None:
        if self.path.is_mount():
            self.thaw()
        self.unmount()
        self.image.unlink()

    @contextmanager
    def _root(self) -> Iterator[int]:
        root = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            devices = run("losetup", "-n", "-O", "NAME", "-j", self.image).split()
            if os.fstat(root).st_dev not in [Path(device).stat().st_rdev for device in devices]:
                raise LabError(f"{self.path} is not a mounted lab disk; leaving it alone")
            yield root
        finally:
            os.close(root)
