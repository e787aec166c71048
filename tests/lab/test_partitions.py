"""Networks that break in part. The connected majority must go on within three seconds."""

import time
from collections.abc import Callable

import pytest

from htlab import Cluster, Node, wait_until
from support import Start, both_transports, finish_and_check, longest_stall, progress, write_to

pytestmark = pytest.mark.alone

Fault = Callable[[Cluster, Node, list[str]], None]

FAULTS: dict[str, Fault] = {
    "isolated": lambda c, node, peers: c.lab.partition([node.name], peers),
    "cut from one peer": lambda c, node, peers: c.lab.partition([node.name], peers[:1]),
    "deaf": lambda c, node, peers: c.lab.partition(peers, [node.name], one_way=True),
    "mute": lambda c, node, peers: c.lab.partition([node.name], peers, one_way=True),
    "off LAN 1": lambda c, node, peers: node.host.set_link(False, lan=1),
    "off LAN 2": lambda c, node, peers: node.host.set_link(False, lan=2),
}


@both_transports
@pytest.mark.parametrize("fault", FAULTS)
def test_the_majority_goes_on_when_the_leader_is(start: Start, fault: str, multicast: bool) -> None:
    cluster = start(multicast=multicast)
    leader = cluster.leader()
    peers = [node for node in cluster.nodes if node is not leader]
    majority = write_to(cluster, peers)
    stranded = write_to(cluster, [leader])

    began = time.monotonic()
    FAULTS[fault](cluster, leader, [peer.name for peer in peers])
    progress(majority, rounds=5)
    progress(stranded)  # Its client finds another disseminator.
    progress(majority)
    assert longest_stall(majority, began) < 3

    cluster.lab.heal()
    finish_and_check(cluster, majority + stranded)


@pytest.mark.parametrize("who", ["follower", "old leader"])
def test_a_returning_node_does_not_unseat_the_leader(start: Start, who: str) -> None:
    cluster = start()
    first = cluster.leader()
    away = first if who == "old leader" else next(n for n in cluster.nodes if n is not first)
    rest = [node for node in cluster.nodes if node is not away]
    writers = write_to(cluster, rest)

    cluster.lab.partition([away.name], [node.name for node in rest])
    wait_until(lambda: cluster.leader(rest) is not away, "a leader among the rest")
    # The span is the fault itself: several election timeouts, in which the node could raise its
    # ballot. A sound node shows nothing in it that could be waited for.
    time.sleep(2)
    leader = cluster.leader(rest)

    cluster.lab.heal()
    watch_until = time.monotonic() + 2
    while time.monotonic() < watch_until:
        assert [node.status()["leader"] for node in rest] == [leader.name] * 2
        progress(writers)
    assert cluster.leader() is leader
    finish_and_check(cluster, writers)


@pytest.mark.parametrize("lan", [1, 2, None], ids=["LAN 1", "LAN 2", "both"])
def test_when_multicast_stops_appends_go_on_and_status_says_so(
    start: Start, lan: int | None
) -> None:
    cluster = start()
    writers = write_to(cluster, cluster.nodes)

    def losers() -> set[str]:
        return {node.name for node in cluster.nodes if node.status()["multicast"] != "on"}

    def has_noticed(node: Node) -> bool:
        status = node.status()
        # On LAN 2 the leader is the one who multicasts, so it cannot miss anything.
        return status["multicast"] != "on" or (lan == 2 and status["leader"] == node.name)

    wait_until(lambda: not losers(), "multicast to be in use")
    began = time.monotonic()
    for node in cluster.nodes:
        node.host.drop_multicast(lan)
    wait_until(lambda: all(map(has_noticed, cluster.nodes)), "the nodes to notice")
    progress(writers, rounds=5)
    assert longest_stall(writers, began) < 3
    shown = cluster.htp("status")
    assert b"lost" in shown.stdout
    assert b"multicast is lost" in shown.stderr

    cluster.lab.heal()
    wait_until(lambda: not losers(), "multicast to be taken up again")
    finish_and_check(cluster, writers)
