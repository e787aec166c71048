"""Disks that lose power, fill up, fail, hang, have bad blocks or come back blank."""

import os
import re
import resource
import shutil
import time
from functools import partial
from pathlib import Path

import pytest

from htlab import Cluster, Lab, Node, Writer, wait_until
from support import (
    MIB,
    Start,
    both_threadings,
    check_copies,
    filler,
    finish_and_check,
    longest_stall,
    need_programs,
    need_tool,
    progress,
    write_to,
)

DISK_MIB = 512
LOG_FILES = "logs/default"

each_file_system = pytest.mark.parametrize("file_system", ["ext4", "xfs"])


def move_to(cluster: Cluster, file_system: str, spoilable: bool = False) -> Cluster:
    """Start a new cluster over again, on disks of another kind."""
    need_tool("mkfs.xfs", "xfsprogs")
    need_tool("mkfs.btrfs", "btrfs-progs")
    if file_system != "ext4" or spoilable:
        for node in cluster.nodes:
            node.kill()
            node.disk.reformat(file_system, spoilable and node is cluster.nodes[0])
            node.htp("init")
        cluster.start()
    return cluster


def restart(cluster: Cluster) -> None:
    """Stop every node and start it again. With a full disk it answers, but is not healthy."""
    for node in cluster.nodes:
        assert node.stop() == 0
    for node in cluster.nodes:
        node.start()
    for node in cluster.nodes:
        wait_until(node.status, f"node {node.name} to answer")


def is_readable(file: Path) -> bool:
    with file.open("rb", buffering=0) as opened:
        os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        try:
            opened.readall()
        except OSError:
            return False
    return True


def pick(cluster: Cluster, who: str) -> tuple[Node, list[Node]]:
    """The leader or a follower, and the other nodes."""
    leader = cluster.leader()
    node = leader if who == "leader" else next(n for n in cluster.nodes if n is not leader)
    return node, [other for other in cluster.nodes if other is not node]


def is_full(node: Node) -> bool:
    return any(log["disk_full"] for log in node.status()["logs"])


def findings(node: Node) -> bytes:
    """What `verify` says of a node whose files are damaged."""
    done = node.htp("verify", check=False)
    assert done.returncode == 1, done
    return done.stdout + done.stderr


def await_checkpoint(cluster: Cluster, node: Node) -> None:
    """Wait until the node has a checkpoint that was begun after all the appends so far."""

    def checkpoints() -> str:
        return "".join(re.findall(r"^htp_checkpoints_total.*", node.get("/metrics"), re.MULTILINE))

    # The first to end may have begun earlier.
    for _ in range(2):
        before = checkpoints()
        cluster.htp("append", stdin=b"something to checkpoint\n")
        wait_until(lambda before=before: checkpoints() != before, "a checkpoint")


def has_last_acknowledged(cluster: Cluster, writers: list[Writer]) -> bool:
    """The tail cannot tell, since it also counts records that were never acknowledged."""
    records = set(cluster.htp("read").stdout.splitlines())
    return all(writer.record(len(writer.acks) - 1) in records for writer in writers)


@each_file_system
@both_threadings
def test_a_power_failure_everywhere_loses_nothing_acknowledged(
    start: Start, pinned: bool, file_system: str
) -> None:
    cluster = move_to(start(disk_mib=DISK_MIB, pinned=pinned), file_system)
    every_writer = []
    for cut in range(2):
        writers = write_to(cluster, cluster.nodes, name=f"ordered{cut}")
        writers += write_to(cluster, cluster.nodes, name=f"durable{cut}", ack="durable")
        progress(writers, rounds=3)
        cluster.power_cut(cluster.nodes)
        for writer in writers:
            writer.kill()  # Or it would make up for a loss by sending again.
        every_writer += writers

        cluster.start()
        wait_until(
            partial(has_last_acknowledged, cluster, every_writer), "every acknowledged record"
        )
        cluster.htp("append", stdin=b"the power is back\n")
    check_copies(cluster, every_writer)


@pytest.mark.parametrize("who", ["leader", "follower"])
def test_a_node_whose_flush_fails_stops_and_says_why(start: Start, who: str) -> None:
    cluster = start(disk_mib=DISK_MIB)
    writers = write_to(cluster, cluster.nodes)
    victim, _ = pick(cluster, who)

    victim.disk.fail()
    assert victim.process.wait(10) == 1
    assert "Input/output error" in victim.output()
    assert str(victim.dir) in victim.output()
    progress(writers, rounds=3)

    victim.disk.remount()
    cluster.start()
    finish_and_check(cluster, writers)


@pytest.mark.parametrize("who", ["leader", "follower"])
@both_threadings
@pytest.mark.alone
def test_a_node_whose_flush_hangs_stalls_nobody(start: Start, who: str, pinned: bool) -> None:
    cluster = start(disk_mib=DISK_MIB, pinned=pinned)
    victim, rest = pick(cluster, who)
    writers, stranded = write_to(cluster, rest), write_to(cluster, [victim])

    began = time.monotonic()
    victim.disk.freeze()
    while time.monotonic() < began + 3:
        progress(writers)
    assert longest_stall(writers, began) < 3
    progress(stranded)

    victim.disk.thaw()
    finish_and_check(cluster, writers + stranded)
    assert victim.is_running()


def test_one_full_disk_stops_nobody_else(start: Start) -> None:
    cluster = start(disk_mib=DISK_MIB)
    victim, rest = pick(cluster, "leader")
    writers = write_to(cluster, cluster.nodes)

    victim.disk.fill()
    cluster.htp("append", "--node", rest[0].name, stdin=filler(600, size=100_000))
    wait_until(lambda: is_full(victim), "the node to report its disk")
    progress(writers, rounds=3)
    assert victim.is_running()

    victim.disk.free()
    finish_and_check(cluster, writers)
    wait_until(lambda: not is_full(victim), "the node to report room")


@each_file_system
@pytest.mark.parametrize("remedy", ["trim", "restart, then trim", "free space"])
def test_when_all_disks_are_full_only_appends_fail(
    start: Start, remedy: str, file_system: str
) -> None:
    cluster = move_to(start(disk_mib=DISK_MIB), file_system)
    records = filler(600, size=100_000)
    cluster.htp("append", stdin=records)
    for node in cluster.nodes:
        node.disk.fill(leave_bytes=MIB)

    refused = cluster.htp("append", "--timeout", "10s", stdin=records * 2, check=False)
    assert refused.returncode == 1
    assert b"full" in refused.stderr
    if "restart" in remedy:
        for node in cluster.nodes:
            node.disk.fill()
        restart(cluster)
    acknowledged = 600 + len(refused.stdout.splitlines())
    kept = cluster.htp("read", "--count", acknowledged).stdout
    assert (records * 3).startswith(kept)
    assert kept.count(b"\n") == acknowledged

    if "trim" in remedy:
        cluster.htp("trim", "--before", int(cluster.htp("tail").stdout))
    else:
        for node in cluster.nodes:
            node.disk.free()
    wait_until(lambda: not any(map(is_full, cluster.nodes)), "room on every node")

    def append() -> bytes:
        # A node hears of the others' room only when it next probes them.
        done = cluster.htp("append", stdin=b"room again\n", check=False)
        assert done.returncode == 0 or b"full" in done.stderr, done.stderr
        return done.stdout

    position = int(wait_until(append, "an append to be taken"))
    assert cluster.htp("read", "--from", position).stdout == b"room again\n"


@each_file_system
def test_a_bad_block_in_each_kind_of_file_is_named_and_repaired(
    start: Start, file_system: str
) -> None:
    cluster = start(disk_mib=DISK_MIB, tuning={"scrub_rate": "1GiB"})
    node = move_to(cluster, file_system, spoilable=True).nodes[0]
    files = node.dir / LOG_FILES
    records = filler(200, size=100_000)
    cluster.htp("append", "--node", node.name, stdin=records)
    await_checkpoint(cluster, node)
    assert node.stop() == 0

    journals = sorted(node.dir.glob("journal/*.journal"))
    rewritten = [files / name for name in ("0000000000.index", "0000000001.base", "0.checkpoint")]
    rewritten += [file for file in journals if any(file.read_bytes()[:32])]
    segment = files / "0000000001.segment"
    node.disk.spoil(segment, MIB)
    assert segment.name.encode() in findings(node)
    for file in rewritten:
        node.disk.spoil(file, 0)
        assert not is_readable(file)
        assert file.name.encode() in findings(node)

    node.start()
    node.wait_healthy()
    assert cluster.htp("read", "--node", node.name, "--count", 200).stdout == records
    for file in rewritten:
        wait_until(partial(is_readable, file), f"{file.name} to be written anew")
    assert node.is_running()


@each_file_system
def test_a_bad_block_costs_the_only_copy_of_no_other_record(start: Start, file_system: str) -> None:
    cluster = move_to(start(["a"], disk_mib=DISK_MIB), file_system, spoilable=True)
    # A reader that has come some way gets large folios, which hold several records of this size.
    node, records = cluster["a"], filler(64, size=200_000).splitlines(keepends=True)
    for record in records:
        cluster.htp("append", stdin=record)
    await_checkpoint(cluster, node)
    assert node.stop() == 0
    segment = node.dir / LOG_FILES / "0000000001.segment"
    node.disk.spoil(segment, segment.read_bytes().index(records[50][:-1]) + 10_000)

    node.start()
    wait_until(lambda: node.tail() >= len(records), "the node to start")
    assert cluster.htp("read", "--count", 50).stdout == b"".join(records[:50])
    assert cluster.htp("read", "--from", 51, "--count", 13).stdout == b"".join(records[51:])
    assert cluster.htp("read", "--from", 50, "--count", 1, check=False).returncode == 1
    assert node.is_running()


def test_a_node_without_descriptors_waits_for_them(start: Start) -> None:
    cluster = start()
    victim, rest = pick(cluster, "follower")
    writers = write_to(cluster, rest)
    # The first descriptors stay open, so every new one would be above this limit.
    limits = resource.prlimit(victim.process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(victim.process.pid, resource.RLIMIT_NOFILE, (4, limits[1]))

    segments = set(victim.dir.glob(f"{LOG_FILES}/*.segment"))
    cluster.htp("append", "--node", rest[0].name, stdin=filler(400, size=100_000))
    # The shortage lasts while another node takes several checkpoints, a second or more apart.
    for _ in range(3):
        await_checkpoint(cluster, rest[0])
    assert set(victim.dir.glob(f"{LOG_FILES}/*.segment")) == segments
    assert victim.is_running()

    resource.prlimit(victim.process.pid, resource.RLIMIT_NOFILE, limits)
    finish_and_check(cluster, writers)
    assert victim.is_running()


def test_doctor_warns_of_a_file_system_that_is_not_supported(lab: Lab) -> None:
    need_programs()
    need_tool("mkfs.xfs", "xfsprogs")
    need_tool("mkfs.btrfs", "btrfs-progs")
    node = Cluster(lab, ["a"], disk_mib=DISK_MIB)["a"]
    for file_system, verdict in [("btrfs", "warn"), ("xfs", "ok"), ("ext4", "ok")]:
        node.disk.reformat(file_system)
        lines = node.htp("doctor", check=False).stdout.decode().lower().splitlines()
        [line] = [line for line in lines if "file system" in line]
        assert line.startswith(verdict)
        assert f"is on {file_system}" in line


def test_a_blank_node_is_refused_until_it_recovers_at_a_new_address(start: Start) -> None:
    cluster = start()
    victim, rest = pick(cluster, "leader")
    cluster.htp("append", stdin=filler(20_000))
    writers = write_to(cluster, rest)
    victim.kill()
    shutil.rmtree(victim.dir)

    victim.start()
    assert victim.process.wait(10) != 0
    assert "recover" in victim.output()

    told = victim.output().count("recover")
    victim.htp("init")
    victim.start()
    assert victim.process.wait(10) != 0
    assert victim.output().count("recover") > told
    shutil.rmtree(victim.dir)

    # The others keep running with the old address in memory.
    victim.host.set_link(False)
    victim.host = cluster.lab.add_host("spare")
    cluster.write_config()
    victim.htp("recover")
    cluster.start()
    wait_until(lambda: not victim.status()["recovering"], "the rebuild")

    # It is a full member again: without it there is now no majority.
    rest[0].kill()
    progress(writers, rounds=3)
    finish_and_check(cluster, writers)
