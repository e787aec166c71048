"""`deploy.yml` turns security on in a running cluster, and replaces its key."""

import subprocess

import pytest

from htlab import Lab, Writer, binary
from rack import BOTH, Rack, words_of


def append_during(rack: Rack, name: str, *deploys: dict[str, str]) -> None:
    """One client, which keeps the key that it started with, appends through all these deploys."""
    writer = Writer(name, rack.htp("append"), rate=50, seconds=900)
    for variables in deploys:
        writer.wait_progress()
        rack.play("deploy.yml", **variables)
    writer.wait_progress()
    writer.finish()
    assert len(writer.acks) == writer.sent


def security(rack: Rack) -> dict[str, str]:
    """What all nodes say of their security, which must be the same."""
    first, *others = (node["status"]["security"] for node in rack.status()["nodes"])
    assert others == [first, first]
    return first


@pytest.mark.long
def test_security_is_turned_on_and_the_key_replaced_under_appends(lab: Lab) -> None:
    rack = Rack(lab, dict.fromkeys("abc", BOTH))
    rack.play("deploy.yml", htp_security="disabled")
    append_during(rack, "plain", {"htp_security": "send"}, {"htp_security": "accept"})
    append_during(rack, "keyed", {"htp_security": "required"})
    before = security(rack)
    assert before["plain"] == "refuse"

    old, new = (rack.dir / "secrets" / name for name in ("rack.key", "next.key"))
    subprocess.run([binary("htp"), "key", "new", "--out", new], check=True)
    refusal = words_of(rack.play("deploy.yml", fails=True, htp_key_file=str(new)))
    assert "as htp_other_key_file" in refusal
    swapped = {"htp_key_file": str(new), "htp_other_key_file": str(old)}
    append_during(rack, "old", {"htp_other_key_file": str(new)}, swapped)
    append_during(rack, "new", {"htp_key_file": str(new)})
    assert security(rack)["key"] != before["key"]
    assert all(rack.keys(name) == [new.read_text()] for name in rack.nodes)

    rack.play("deploy.yml", htp_security="accept", htp_key_file=str(new))
    assert security(rack)["plain"] == "accept"
