"""Disks that lose power, fill up, fail, hang or come back blank."""

import shutil
import time
from functools import partial

import pytest

from htlab import Cluster, Node, Writer, wait_until
from support import (
    MIB,
    Start,
    both_threadings,
    check_copies,
    filler,
    finish_and_check,
    longest_stall,
    progress,
    write_to,
)

DISK_MIB = 512


def pick(cluster: Cluster, who: str) -> tuple[Node, list[Node]]:
    """The leader or a follower, and the other nodes."""
    leader = cluster.leader()
    node = leader if who == "leader" else next(n for n in cluster.nodes if n is not leader)
    return node, [other for other in cluster.nodes if other is not node]


def is_full(node: Node) -> bool:
    return any(log["disk_full"] for log in node.status()["logs"])


def has_last_acknowledged(cluster: Cluster, writers: list[Writer]) -> bool:
    """The tail cannot tell, since it also counts records that were never acknowledged."""
    records = set(cluster.htp("read").stdout.splitlines())
    return all(writer.record(len(writer.acks) - 1) in records for writer in writers)


@both_threadings
def test_a_power_failure_everywhere_loses_nothing_acknowledged(start: Start, pinned: bool) -> None:
    cluster = start(disk_mib=DISK_MIB, pinned=pinned)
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


@pytest.mark.parametrize("remedy", ["trim", "free space"])
def test_when_all_disks_are_full_only_appends_fail(start: Start, remedy: str) -> None:
    cluster = start(disk_mib=DISK_MIB)
    records = filler(600, size=100_000)
    cluster.htp("append", stdin=records)
    for node in cluster.nodes:
        node.disk.fill(leave_bytes=MIB)

    refused = cluster.htp("append", "--timeout", "10s", stdin=records * 2, check=False)
    assert refused.returncode == 1
    assert b"full" in refused.stderr
    acknowledged = 600 + len(refused.stdout.splitlines())
    kept = cluster.htp("read", "--count", acknowledged).stdout
    assert (records * 3).startswith(kept)
    assert kept.count(b"\n") == acknowledged

    if remedy == "trim":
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
