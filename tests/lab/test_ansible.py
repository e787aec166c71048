"""The playbooks, over real SSH.

The lab has no systemd and one kernel, so nodes are started directly and host tuning is off.
"""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from htlab import Lab, Ssh, Writer, binary, check_history, wait_until
from support import need_programs, need_released, need_tool

ANSIBLE = Path(__file__).parents[2] / "ansible"
CONFIG = "/etc/htp/cluster.toml"
DATA = "/srv/htp-rack"
ROLES = {"a": ["disseminator", "sequencer"], "b": ["disseminator", "sequencer"]}
ROLES |= {"c": ["disseminator"], "s": ["sequencer"]}
LOAD = ["a", "load"]
HOSTS = [*ROLES, "load"]


class Rack:
    """Hosts that run sshd, an inventory of them, and a controller."""

    def __init__(self, lab: Lab) -> None:
        self.ssh = Ssh(lab)
        self.hosts = {name: lab.add_host(name, [2] if name == "s" else [1, 2]) for name in HOSTS}
        self.controller = lab.add_host("controller")
        self.dir = lab.dir / "controller"
        self.dir.mkdir()
        for host in self.hosts.values():
            self.ssh.serve(host)
        for program in ("htp", "htp-bench"):
            subprocess.run(["strip", "-o", self.dir / program, binary(program)], check=True)
        (self.dir / "inventory.json").write_text(json.dumps(self._inventory()))

    def _inventory(self) -> dict[str, object]:
        logins = {
            name: {
                "ansible_host": host.address(2),
                "ansible_remote_tmp": str(self.ssh.home(host)),
                "ansible_async_dir": str(self.ssh.home(host)),
            }
            for name, host in self.hosts.items()
        }
        nodes = {name: {"htp_roles": roles} for name, roles in ROLES.items()}
        nodes["c"]["htp_cores"] = {"disseminator": [0], "ordering": 1}
        settings = {
            "ansible_user": "root",
            "ansible_ssh_args": f"-F {self.ssh.config}",
            "ansible_python_interpreter": "/usr/bin/python3",
            "htp_cluster": "rack",
            "htp_lan1_interface": "lan1",
            "htp_lan2_interface": "lan2",
            "htp_disk": "/srv",
            "htp_multicast": {
                "data": "239.77.1.1:7500",
                "votes": "239.77.2.1:7600",
                "decisions": "239.77.2.2:7601",
            },
            "htp_logs": [{"name": "default"}, {"name": "bench", "retain": "10GiB"}],
            "htp_settings": {"segment_size": "16MiB"},
            "htp_build_dir": str(self.dir),
            "htp_service_manager": "direct",
            "htp_tuning_enabled": False,
            "htp_health_timeout_seconds": 30,
        }
        return {
            "all": {"vars": settings, "hosts": logins},
            "htp_nodes": {"hosts": nodes},
            "htp_load": {"hosts": dict.fromkeys(LOAD)},
        }

    def play(self, playbook: str, fails: bool = False, **variables: object) -> str:
        words = ("-i", self.dir / "inventory.json", playbook, "-e", json.dumps(variables))
        done = subprocess.run(
            self.controller.command("ansible-playbook", *words),
            cwd=ANSIBLE,
            env=os.environ | {"ANSIBLE_HOME": str(self.dir), "LC_ALL": "C.UTF-8"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=400,
        )
        assert (done.returncode != 0) == fails, done.stdout
        return done.stdout

    def run(self, host: str, *command: str) -> str:
        words = self.ssh.command(self.hosts[host], *command)
        done = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        assert done.returncode == 0, done.stdout
        return done.stdout

    def htp(self, command: str, *args: str) -> list[str]:
        """A client command, with the program and cluster file that were deployed to host a."""
        words = ("/usr/local/bin/htp", command, "--config", CONFIG, "--log", "default", *args)
        return self.ssh.command(self.hosts["a"], *words)

    def path(self, host: str, path: str) -> Path:
        return self.ssh.path(self.hosts[host], path)

    def pids(self) -> set[int]:
        return {int(self.path(name, "/run/htp.pid").read_text()) for name in ROLES}

    def formats(self) -> set[int | None]:
        """The formats that the nodes speak. The last release does not tell."""
        status = self.run("a", "/usr/local/bin/htp", "status", "--config", CONFIG, "--json")
        return {node["status"].get("format") for node in json.loads(status)["nodes"]}

    def check_copies(self, writer: Writer) -> None:
        count = ("--count", str(writer.sent))
        reads = {node: self.htp("read", "--node", node, *count) for node in "abc"}
        check_history({n: subprocess.check_output(read) for n, read in reads.items()}, [writer])


@pytest.fixture
def rack(lab: Lab) -> Rack:
    need_programs()
    need_tool("ansible-playbook", "ansible-core")
    need_tool("sshd", "openssh-server")
    need_tool("strip", "binutils")
    need_tool("systemd-analyze", "systemd")
    return Rack(lab)


def check_deploy(rack: Rack) -> None:
    rack.play("deploy.yml")
    assert {Path(f"/proc/{pid}").stat().st_uid for pid in rack.pids()}.isdisjoint({0})
    assert len({rack.path(name, CONFIG).read_text() for name in HOSTS}) == 1
    unit = "/etc/systemd/system/htp.service"
    assert rack.run("a", "systemd-analyze", "verify", unit) == ""
    rack.run("a", "systemd-analyze", "security", "--offline=true", "--threshold=20", unit)

    assert re.findall(r"changed=(\d+)", rack.play("deploy.yml")) == ["0"] * len(HOSTS)


def check_benchmark(rack: Rack) -> None:
    rack.play(
        "benchmark.yml",
        htp_bench_results=str(rack.dir / "results"),
        htp_bench_log="bench",
        htp_bench_sizes=[128],
        htp_bench_windows=[1, 64],
        htp_bench_duration="1s",
        htp_bench_warmup="200ms",
    )
    (results,) = (rack.dir / "results").iterdir()
    assert "<svg" in (results / "report.html").read_text()
    assert all(list((results / "load" / host).rglob("*.hlog")) for host in LOAD)
    for node in ROLES:
        before, after = (results / f"counters/{node}.{when}.prom" for when in ("before", "after"))
        assert before.read_text() != after.read_text()


def check_restart_under_load(rack: Rack) -> Writer:
    before = rack.pids()
    writer = Writer("w", rack.htp("append"), rate=200)
    writer.wait_progress()
    rack.play("restart.yml")
    writer.wait_progress()
    writer.finish()
    assert rack.pids().isdisjoint(before)
    rack.check_copies(writer)
    return writer


def check_teardown_keeps_data(rack: Rack) -> None:
    pids = rack.pids()
    rack.play("teardown.yml")
    wait_until(lambda: not any(Path(f"/proc/{pid}").exists() for pid in pids), "the nodes to go")
    for name in ROLES:
        assert not rack.path(name, "/usr/local/bin/htp").exists()
        assert list(rack.path(name, DATA).iterdir())


def check_a_lost_disk_needs_recover(rack: Rack, writer: Writer) -> None:
    shutil.rmtree(rack.path("b", DATA))
    assert "-e htp_recover=b" in rack.play("deploy.yml", fails=True)
    rack.play("deploy.yml", htp_recover="b")
    rack.check_copies(writer)


def test_the_life_of_a_cluster(rack: Rack) -> None:
    check_deploy(rack)
    check_benchmark(rack)
    writer = check_restart_under_load(rack)
    check_teardown_keeps_data(rack)
    check_a_lost_disk_needs_recover(rack, writer)
    rack.play("teardown.yml", htp_delete_data=True)
    assert not any(rack.path(name, DATA).exists() for name in ROLES)


def test_a_rolling_upgrade_switches_the_format_only_when_asked(rack: Rack) -> None:
    old = rack.dir / "old"
    old.mkdir()
    subprocess.run(["strip", "-o", old / "htp", need_released()], check=True)
    shutil.copy(rack.dir / "htp-bench", old)
    rack.play("deploy.yml", htp_build_dir=str(old))
    assert rack.formats() == {None}
    writer = Writer("w", rack.htp("append"), rate=100)
    writer.wait_progress()

    rack.play("upgrade.yml")
    assert rack.formats() == {1}
    new = (rack.dir / "htp").read_bytes()
    assert all(rack.path(name, "/usr/local/bin/htp").read_bytes() == new for name in HOSTS)

    pids = rack.pids()
    rack.play("upgrade.yml", htp_upgrade_format=True)
    assert rack.formats() == {2}
    assert rack.pids() == pids
    writer.wait_progress()
    writer.finish()
    rack.check_copies(writer)


def test_the_tuning_script_and_its_unit(lab: Lab) -> None:
    """The MTU is real. Settings of the whole machine are files of the test, mounted over them."""
    need_tool("systemd-analyze", "systemd")
    host = lab.add_host("a")
    expected = {
        "proc/sys/net/core/rmem_max": ("212992", "16777216"),
        "proc/sys/net/core/wmem_max": ("33554432", "33554432"),
        "proc/irq/40/smp_affinity_list": ("0-7", "0,1"),
        "proc/irq/41/smp_affinity_list": ("0-7", "0-7"),
        "sys/class/net/lan1/device/msi_irqs/40": ("msix", "msix"),
        "sys/devices/system/cpu/cpufreq/policy0/scaling_governor": ("powersave", "performance"),
    }
    for path, (before, _) in expected.items():
        (lab.dir / path).parent.mkdir(parents=True, exist_ok=True)
        (lab.dir / path).write_text(before)
    script = f"""
        mount --bind {ANSIBLE}/roles/htp_tuning/files /usr/local/sbin
        systemd-analyze verify /usr/local/sbin/htp-tune.service
        mount --bind {lab.dir}/sys /sys
        mount --bind {lab.dir}/proc /proc
        test ! -e /proc/self
        export SOCKET_BUFFER_BYTES=16777216 INTERFACES=lan1 MTU=9000 IRQ_CORES=0,1
        GOVERNOR=performance /usr/local/sbin/htp-tune
        ip link show lan1
    """
    assert b"mtu 9000" in subprocess.check_output(host.command("sh", "-ec", script))
    for path, (_, after) in expected.items():
        assert (lab.dir / path).read_text().strip() == after, path
