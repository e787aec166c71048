"""The simulator's message counts, checked against a real cluster's counters."""

import re

from htlab import Node, NodeSpec
from support import Start

M, S = 5, 3


def total(metrics: str, *names: str) -> float:
    samples = re.findall(rf"^htp_(?:{'|'.join(names)})_total\S* (\d+)$", metrics, re.MULTILINE)
    return sum(map(float, samples))


def messages(node: Node) -> float:
    return total(node.get("/metrics"), "messages_sent", "messages_received")


def test_real_nodes_handle_the_messages_that_the_simulator_counts(start: Start) -> None:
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

    # As in src/sim/scenarios/analysis.rs, for batches made in turn.
    counts = {
        "disseminator": (per_round(cluster.with_role("disseminator")) + 2, 5 * M),
        "leader": (per_round([leader]), M * (M + S + 1)),
        "sequencer": (
            per_round([node for node in cluster.with_role("sequencer") if node is not leader]),
            M * (M + 3),
        ),
        "learner": (per_round([cluster["learner"]]), 2 * M),
    }
    for role, (measured, simulated) in counts.items():
        print(f"{role}: {measured:.1f} messages a round, for {simulated}")
        # Heartbeats come on top. A node that hears the decision before its flush does not vote,
        # and once a vote is late the others go to the leader alone for a while.
        least = 0.3 if role == "sequencer" else 0.6
        assert least < measured / simulated < 1.5, role
