"""`deploy.yml` makes a running cluster match a changed inventory."""

import pytest

from htlab import Lab, Writer
from rack import BOTH, CONFIG, DATA, Rack, words_of


def roles(rack: Rack) -> dict[str, list[str]]:
    return {node["name"]: node["roles"] for node in rack.status()["nodes"]}


def check_match(rack: Rack) -> None:
    assert roles(rack) == {name: node["htp_roles"] for name, node in rack.nodes.items()}
    assert not rack.status()["changing"]


def grow(rack: Rack) -> None:
    """Node d joins, and the sequencer c becomes a disseminator too, which needs new addresses."""
    rack.add_node("d", BOTH)
    rack.nodes["c"]["htp_roles"] = BOTH
    rack.logs[1] |= {"replicas": ["a", "b", "d"], "retain": "1GiB"}
    before = roles(rack)
    steps = rack.play("deploy.yml", "--check")
    assert "add node d" in steps
    assert "move log bench to a, b, d" in steps
    assert roles(rack) == before
    assert not rack.path("d", DATA).exists()

    pid = rack.path("a", "/run/htp.pid").read_text()
    rack.play("deploy.yml")
    check_match(rack)
    assert rack.path("a", "/run/htp.pid").read_text() == pid
    [bench] = [log for log in rack.status()["logs"] if log["name"] == "bench"]
    assert (bench["replicas"], bench["retain"]) == (["a", "b", "d"], 1 << 30)


def replace(rack: Rack) -> None:
    """Node e takes the place of b, whose host is dead. A run that ends halfway is repeated."""
    rack.hosts["b"].set_link(False)
    del rack.nodes["b"]
    rack.add_node("e", BOTH)
    rack.logs[1]["replicas"] = ["a", "d", "e"]
    rack.hosts["e"].drop_from([rack.hosts[name] for name in "acd"])
    failure = rack.play("deploy.yml", fails=True, htp_remove="b", htp_health_timeout_seconds=5)
    assert "the step was to wait for e to join" in words_of(failure)
    assert rack.status()["changing"]

    rack.hosts["e"].heal()
    rack.play("deploy.yml", htp_remove="b")
    check_match(rack)


def shrink(rack: Rack) -> None:
    """Node c leaves, but only once it is named, and d moves to another port."""
    del rack.nodes["c"]
    rack.retired.append("c")
    installed = rack.path("a", CONFIG).read_text()
    assert "-e htp_remove=" in words_of(rack.play("deploy.yml", fails=True))
    rack.play("deploy.yml", "--limit", "c", htp_remove="c")
    assert rack.path("a", CONFIG).read_text() == installed
    assert [node["up"] for node in rack.status()["nodes"]] == [True] * 4

    rack.nodes["d"]["htp_ports"] = {"data": 8100, "client": 8200, "control": 8300, "admin": 8400}
    rack.play("deploy.yml", htp_remove="c")
    check_match(rack)
    # Only a stopped node can be verified.
    rack.run("c", "/usr/local/bin/htp", "verify", "--config", CONFIG, "--node", "c")


@pytest.mark.long
def test_a_cluster_grows_replaces_a_dead_node_and_shrinks_under_appends(lab: Lab) -> None:
    rack = Rack(lab, {"a": BOTH, "b": BOTH})
    rack.add_node("c", ["sequencer"])
    rack.play("deploy.yml")
    writer = Writer("w", rack.htp("append"), rate=50, seconds=900)
    for change in (grow, replace, shrink):
        writer.wait_progress()
        change(rack)
    writer.wait_progress()
    writer.finish()
    rack.check_copies(writer, rack.nodes)
