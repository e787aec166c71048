"""Nodes that die, pause or fall behind."""

import time

import pytest

from htlab import Cluster, Node, NodeSpec, Writer, wait_until
from support import (
    Start,
    both_threadings,
    both_transports,
    check_copies,
    filler,
    finish_and_check,
    longest_stall,
    progress,
    write_to,
)

pytestmark = pytest.mark.alone


def lose_three_percent(cluster: Cluster) -> None:
    for node in cluster.nodes:
        node.host.set_offload(False)
        node.host.set_loss(3)


def kill_and_restart(cluster: Cluster, victim: Node, writers: list[Writer]) -> None:
    began = time.monotonic()
    victim.kill()
    progress(writers, rounds=3)
    assert longest_stall(writers, began) < 2, f"after killing {victim.name}"
    cluster.start()


@both_transports
@both_threadings
def test_killing_any_node_under_loss_stalls_appends_briefly(
    start: Start, multicast: bool, pinned: bool
) -> None:
    cluster = start(multicast=multicast, pinned=pinned)
    lose_three_percent(cluster)
    writers = write_to(cluster, cluster.nodes)
    leader = cluster.leader()
    for victim in [leader, *(node for node in cluster.nodes if node is not leader)]:
        kill_and_restart(cluster, victim, writers)
    finish_and_check(cluster, writers)


def test_the_same_with_dedicated_sequencers(start: Start) -> None:
    specs = [NodeSpec(f"d{n}", ("disseminator",)) for n in range(3)]
    cluster = start(specs + [NodeSpec(f"s{n}", ("sequencer",)) for n in range(3)])
    lose_three_percent(cluster)
    writers = write_to(cluster, cluster.with_role("disseminator"))
    kill_and_restart(cluster, cluster.leader(), writers)
    kill_and_restart(cluster, cluster["d0"], writers)
    finish_and_check(cluster, writers)


def test_without_a_majority_append_times_out_and_names_the_unknown_records(start: Start) -> None:
    cluster = start()
    cluster.htp("append", stdin=b"before\n")
    cluster["b"].kill()
    cluster["c"].kill()

    began = time.monotonic()
    failed = cluster.htp("append", "--node", "a", "--timeout", "2s", stdin=b"x\ny\n", check=False)
    assert 2 <= time.monotonic() - began < 6
    assert (failed.returncode, failed.stdout) == (1, b"")
    assert b"lines 1-2: outcome unknown" in failed.stderr

    cluster.start()
    assert cluster.htp("read").stdout in (b"before\n", b"before\nx\n", b"before\nx\ny\n")


@both_transports
def test_a_paused_leader_holds_nobody_up_and_catches_up(start: Start, multicast: bool) -> None:
    cluster = start(multicast=multicast)
    writers = write_to(cluster, cluster.nodes)
    sleeper = cluster.leader()
    awake = next(node for node in cluster.nodes if node is not sleeper)

    began = time.monotonic()
    sleeper.pause()
    progress(writers, rounds=3)
    assert longest_stall(writers, began) < 3
    cluster.htp("append", "--node", awake.name, stdin=filler(20_000))

    sleeper.resume()
    progress(writers, rounds=3)
    finish_and_check(cluster, writers)


def test_live_throughput_stays_above_half_while_a_node_catches_up(start: Start) -> None:
    cluster = start()
    # The links are the limit here, not the cores that all hosts share.
    for node in cluster.nodes:
        node.host.shape("200mbit", lan=1)
    laggard = cluster["c"]

    def throughput() -> float:
        began, before = time.monotonic(), cluster["a"].tail()
        time.sleep(2)  # A rate is measured over a span of time.
        return (cluster["a"].tail() - before) / (time.monotonic() - began)

    writer = Writer("w", cluster.command("append", "--node", "a"), rate=1000, size=32_000)
    writer.wait_progress()
    usual = throughput()
    laggard.kill()
    behind = cluster["a"].tail() + 3000
    wait_until(lambda: cluster["a"].tail() > behind, "100 MB more")

    laggard.start()
    wait_until(laggard.status, "the node to start")
    during = throughput()
    print(f"{usual:.0f} records/s as a rule, {during:.0f} during the catch-up")
    assert laggard.tail() < behind, "the catch-up ended before the measurement"
    assert during > usual / 2
    writer.finish()
    check_copies(cluster, [writer])


def test_a_slow_node_does_not_set_the_pace(start: Start) -> None:
    cluster = start()
    cluster["c"].host.shape("4mbit", lan=1)
    began = time.monotonic()
    cluster.htp("append", "--node", "a", stdin=filler(20_000))
    assert time.monotonic() - began < 10, "the slow link would need 40 s"
    cluster["c"].host.shape(None)
    check_copies(cluster, [])
