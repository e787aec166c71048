"""What an operator sees: `htp doctor`, health and metrics."""

import json
import subprocess

from htlab import Node, NodeSpec, wait_until
from support import Start, filler, need_tool


def doctor(node: Node) -> tuple[int, str]:
    done = node.htp("doctor", check=False)
    return done.returncode, (done.stdout + done.stderr).decode()


def test_doctor_passes_a_sound_cluster_and_names_each_fault_of_its_network(start: Start) -> None:
    cluster = start()
    a = cluster["a"]
    status, said = doctor(a)
    assert status == 0, said
    assert "querier" not in said

    for node in cluster.nodes:
        node.host.drop_multicast(lan=1)
    status, said = doctor(a)
    assert status == 1, said
    assert "querier" in said
    cluster.lab.heal()

    cluster["b"].host.set_mtu(1280, lan=1)
    status, said = doctor(a)
    assert status == 1, said
    assert "MTU" in said
    cluster["b"].host.set_mtu(1500, lan=1)

    cluster["c"].host.set_link(False, lan=1)
    status, said = doctor(a)
    assert status == 1, said
    assert cluster["c"].host.address(1) in said


def test_prometheus_accepts_the_metrics_of_every_role(start: Start) -> None:
    promtool = need_tool("promtool", "prometheus")
    roles = ("disseminator", "sequencer", "learner")
    cluster = start([NodeSpec(role, (role,)) for role in roles])
    cluster.htp("append", stdin=filler(100))
    for node in cluster.nodes:
        metrics = node.get("/metrics")
        assert "htp_" in metrics
        words = [promtool, "check", "metrics"]
        checked = subprocess.run(words, input=metrics, capture_output=True, text=True)
        assert checked.returncode == 0, checked.stderr


def test_a_node_without_a_majority_is_unhealthy_and_status_shows_who_is_down(start: Start) -> None:
    cluster = start()
    assert [cluster[name].stop() for name in "bc"] == [0, 0]
    wait_until(lambda: not cluster["a"].status()["healthy"], "the node to notice")
    status = json.loads(cluster.htp("status", "--json", check=False).stdout)
    assert status["leader"] is None
    assert [node["up"] for node in status["nodes"]] == [True, False, False]
