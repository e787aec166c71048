"""A cluster with a key, as somebody on its LANs finds it. All traffic stays on the lab's hosts."""

import socket
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

import pytest

from htlab import Cluster, Host, Lab, Node, NodeSpec, wait_until
from htlab.cluster import write_key
from support import Start, check_copies, filler, need_programs

ETH_P_IP, SO_RCVBUFFORCE = 0x0800, 33
UDP_AT, PAYLOAD_AT = 20, 28
SEALED = 0xA5
RECORD, LOG_NAME = b"a-secret-record", "a-secret-log"


@dataclass(frozen=True)
class Packet:
    """An IPv4 packet with a UDP datagram."""

    lan: int
    raw: bytes

    @property
    def payload(self) -> bytes:
        return self.raw[PAYLOAD_AT:]

    @property
    def is_multicast(self) -> bool:
        return self.raw[16] == 239


@contextmanager
def capture(cluster: Cluster, node: Node, tcp: bytearray | None = None) -> Iterator[list[Packet]]:
    """The datagrams that reach a node's host meanwhile, and in `tcp` the packets of its clients.

    Both are filled at the end.
    """
    for sender in cluster.nodes:
        sender.host.set_offload(False)  # So that each packet holds one datagram.
    packets: list[Packet] = []
    with ExitStack() as stack:
        taps = {}
        for lan in node.host.lans:
            taps[lan] = stack.enter_context(node.host.socket(socket.SOCK_DGRAM, socket.AF_PACKET))
            taps[lan].setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
            taps[lan].bind((f"lan{lan}", ETH_P_IP))
        yield packets
        for lan, tap in taps.items():
            with suppress(BlockingIOError):
                while raw := tap.recv(1 << 16, socket.MSG_DONTWAIT):
                    if raw[9] == socket.IPPROTO_UDP:
                        packets.append(Packet(lan, raw))
                    elif tcp is not None and lan == 1:
                        tcp += raw


def inject(sender: Host, node: Node, packet: Packet) -> None:
    """Send a packet to a node's host as it is, with its original source address."""
    # The capture saw the UDP checksum before it was finished. Zero stands for none.
    raw = packet.raw[: UDP_AT + 6] + b"\0\0" + packet.payload
    hardware = bytes([0x02, 0x77, 0, 0, packet.lan, node.host.number])
    with sender.socket(socket.SOCK_DGRAM, socket.AF_PACKET) as wire:
        wire.sendto(raw, (f"lan{packet.lan}", ETH_P_IP, 0, 0, hardware))


def drops(node: Node, *causes: str) -> float:
    return sum(node.metric("htp_drops_total", f'cause="{cause}"') for cause in causes)


def test_with_a_key_a_node_joins_a_batch_goes_once_and_doctor_passes(start: Start) -> None:
    cluster = start(["a", "b"], security={})
    cluster.nodes.append(cluster.make_node(NodeSpec("c")))
    cluster.write_config()
    cluster["c"].htp("join")
    cluster["c"].start()
    cluster.htp("apply")
    a, records = cluster["a"], 2000
    before = a.host.counters(lan=1)
    cluster.htp("append", "--node", "a", stdin=filler(records))
    wait_until(lambda: all(node.tail() == records for node in cluster.nodes), "every copy")
    assert (a.host.counters(lan=1) - before).tx_bytes < 1.5 * records * 1024
    check_copies(cluster, [])
    for node in cluster.nodes:
        assert node.status()["multicast"] == "on"
        assert drops(node, "forged", "other_key", "clear", "reflected") == 0
    report = a.htp("doctor").stdout.decode()
    assert report.count("reaches 3 of 3 nodes") == 3
    assert report.count("packets of 1500 bytes pass") == 2


@pytest.mark.parametrize("keyed", [True, False], ids=["key", "no-key"])
def test_only_without_a_key_do_the_links_show_records_and_names(start: Start, keyed: bool) -> None:
    cluster = start(security={} if keyed else None)
    tcp = bytearray()
    with capture(cluster, cluster["b"], tcp) as packets:
        create = ("log", "create", LOG_NAME, "--config", cluster.config)
        subprocess.run(cluster.client.command(cluster.program, *create), timeout=60, check=True)
        cluster.htp("append", "--log", LOG_NAME, "--node", "a", stdin=RECORD + b"\n")
        wait_until(lambda: cluster["b"].tail(LOG_NAME) == 1, "the record to reach b")
        cluster.htp("append", "--log", LOG_NAME, "--node", "b", stdin=RECORD + b"\n")
    assert (RECORD in tcp) != keyed
    assert not keyed or LOG_NAME.encode() not in tcp
    seen = b"".join(packet.payload for packet in packets)
    # A change of membership travels in pieces of 8 bytes.
    pieces = [LOG_NAME.encode()[at : at + 5] for at in range(len(LOG_NAME) - 4)]
    assert (RECORD in seen) != keyed
    assert any(piece in seen for piece in pieces) != keyed
    assert {packet.payload[0] == SEALED for packet in packets} == {keyed}


def test_replayed_and_altered_datagrams_are_counted_and_dropped(start: Start) -> None:
    cluster = start(security={})
    b = cluster["b"]
    with capture(cluster, b) as packets:
        cluster.htp("append", "--node", "a", stdin=filler(20))
        wait_until(lambda: b.tail() == 20, "the records to reach b")
    kinds = [(lan, group) for lan in (1, 2) for group in (True, False)]
    by_kind = [[p for p in packets if (p.lan, p.is_multicast) == kind][:10] for kind in kinds]
    assert by_kind[0], "no batch went by multicast"
    assert by_kind[2] + by_kind[3], "nothing came on LAN 2"
    tape = [packet for some in by_kind for packet in some]
    altered = [Packet(p.lan, p.raw[:-1] + bytes([p.raw[-1] ^ 1])) for p in tape]

    def play_and_count(played: list[Packet], *causes: str) -> None:
        goal = drops(b, *causes) + len(played)
        for packet in played:
            inject(cluster.client, b, packet)
        wait_until(lambda: drops(b, *causes) >= goal, f"{len(played)} drops as {causes}")

    play_and_count(tape, "replayed")
    play_and_count(altered, "forged")
    assert b.status()["healthy"]
    b.kill()
    cluster.start()
    play_and_count(tape, "replayed", "unproven")
    cluster.htp("append", "--node", "b", stdin=b"after\n")
    assert int(cluster.htp("tail").stdout) == 21
    check_copies(cluster, [])


def test_doctor_tells_a_wrong_key_from_a_dead_peer(start: Start) -> None:
    cluster = start(security={}, multicast=False)
    a, b, c = cluster.nodes
    b.kill()
    c.kill()
    c.config = cluster.lab.dir / "wrong.toml"
    c.config.write_text(cluster.config.read_text().replace("cluster.key", "wrong.key"))
    write_key(cluster.lab.dir / "wrong.key")
    c.start()
    wrong = wait_until(c.status, "c to start")["security"]["key"]

    lines = a.htp("doctor", check=False).stdout.decode().splitlines()
    failures = [line for line in lines if line.startswith("FAIL") and "reach" in line]
    assert sum("node b" in line and "no answer" in line for line in failures) == 2
    assert sum("node c" in line and f"key {wrong}: another key" in line for line in failures) == 2
    assert f"key {wrong}, plain = refuse: c" in cluster.htp("status").stdout.decode()


def test_doctor_warns_of_no_key_and_fails_on_a_key_that_others_can_read(lab: Lab) -> None:
    need_programs()
    cluster = Cluster(lab, ["a"], security={})
    key = lab.dir / "cluster.key"
    assert b"there is no key" not in cluster.htp("doctor", "--file-only").stdout
    key.chmod(0o644)
    assert f"chmod 600 {key}" in cluster["a"].htp("serve", check=False).stderr.decode()
    lines = cluster["a"].htp("doctor", check=False).stdout.decode().splitlines()
    assert any(line.startswith("FAIL") and f"chmod 600 {key}" in line for line in lines)
    cluster.security = None
    cluster.write_config()
    assert b"there is no key" in cluster.htp("doctor", "--file-only").stdout
