"""The simulator's message counts, checked against a real cluster's counters."""

import json
import re

import pytest

from htlab import LabError, Node, NodeSpec, binary
from htlab.cluster import CHECKOUT
from htlab.system import run
from support import Start, need_tool

pytestmark = pytest.mark.alone

M, S = 5, 3


def total(metrics: str, *names: str) -> float:
    samples = re.findall(rf"^htp_(?:{'|'.join(names)})_total\S* (\d+)$", metrics, re.MULTILINE)
    return sum(map(float, samples))


def messages(node: Node) -> float:
    return total(node.get("/metrics"), "messages_sent", "messages_received")


def census() -> dict[str, float]:
    """The messages that a simulated node of each role handles while each origin makes a batch."""
    try:
        simulator = binary("htp-sim")
    except LabError:
        # This builds it, unless a run of the seeds has done so already.
        need_tool("cargo", "Rust")
        simulator = CHECKOUT / "tools" / "sim"
    counts = json.loads(run(simulator, "--census", M, "--sequencers", S, "--in-turn"))
    return {role: load["messages"] for role, load in counts["roles"].items()}


def test_real_nodes_handle_the_messages_that_the_simulator_counts(start: Start) -> None:
    simulated = census()
    disseminators = [NodeSpec(f"d{n}", ("disseminator",)) for n in range(M)]
    sequencers = [NodeSpec(f"s{n}", ("sequencer",)) for n in range(S)]
    cluster = start([*disseminators, *sequencers, NodeSpec("learner", ("learner",))])
    leader = cluster.leader()
    before = {node.name: messages(node) for node in cluster.nodes}
    batches = 0.0
    for origin in disseminators:
        load = ("--window", 1, "--clients", 1, "--size", 256, "--node", origin.name)
        assert cluster.bench(*load, "--warmup", "0s", "--duration", "1s")["verified"]
        batches += total(cluster[origin.name].get("/metrics"), "batches")

    def per_round(nodes: list[Node]) -> float:
        return sum(messages(n) - before[n.name] for n in nodes) / len(nodes) / batches * M

    followers = [node for node in cluster.with_role("sequencer") if node is not leader]
    measured = {
        # The census also counts the client's request and its reply.
        "disseminator": per_round(cluster.with_role("disseminator")) + 2,
        "leader": per_round([leader]),
        "sequencer": per_round(followers),
        "learner": per_round([cluster["learner"]]),
    }
    assert measured.keys() == simulated.keys()
    for role, count in measured.items():
        print(f"{role}: {count:.1f} messages a round, for {simulated[role]:.1f} simulated")
        # A node that hears the decision before its flush does not vote, and once a vote is late
        # the others go to the leader alone for a while.
        least = 0.3 if role == "sequencer" else 0.6
        assert least < count / simulated[role] < 1.5, role
