"""The `htp` of the last release, for tests of upgrades and of old clients."""

import fcntl
import os
from pathlib import Path

from .cluster import CHECKOUT, TARGET
from .system import LabError, run

RELEASED_COMMIT = "90650fe"


def released_htp() -> Path:
    """The `htp` in $HTP_RELEASED_DIR, or else one that is built from git history on first use."""
    if directory := os.environ.get("HTP_RELEASED_DIR"):
        program = Path(directory).resolve() / "htp"
        if not program.is_file():
            raise LabError(f"{program} is missing; correct HTP_RELEASED_DIR, or unset it")
        return program
    root = TARGET.resolve() / f"released-{RELEASED_COMMIT}"
    program = root / "bin" / "htp"
    root.mkdir(parents=True, exist_ok=True)
    # Tests that run side by side wait for one build.
    with (root / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not program.is_file():
            _build(root)
    return program


def _build(root: Path) -> None:
    """Build into `root`, with the dependencies that the checkout has compiled already.

    Sharing the build directory is safe since the package comes from a git source, so Cargo keeps
    its files apart from the checkout's. The target directory is not shared, or the old `htp` would
    replace the new one. Cargo before 1.91 has no build directory, and compiles everything.
    """
    try:
        run("git", "-C", CHECKOUT, "cat-file", "-e", f"{RELEASED_COMMIT}^{{commit}}")
    except LabError as error:
        advice = "fetch the whole history, or set HTP_RELEASED_DIR"
        raise LabError(f"commit {RELEASED_COMMIT} is not in {CHECKOUT}; {advice}") from error
    run(
        *("env", f"CARGO_BUILD_BUILD_DIR={TARGET.resolve()}"),
        *("cargo", "install", "ht-paxos", "--bin", "htp", "--debug", "--locked"),
        *("--git", CHECKOUT.as_uri(), "--rev", RELEASED_COMMIT),
        *("--root", root, "--target-dir", root / "target"),
        *("--config", "profile.dev.package.ht-paxos.opt-level=0"),
        *("--config", "profile.dev.package.ht-paxos.debug=false"),
    )
