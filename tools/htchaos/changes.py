"""Changes of members and logs, made as an operator would, while faults go on.

One change is under way at a time. It is a single `htp` command that runs in the background, and
is run again until it succeeds. The cluster always keeps three disseminators and three sequencers.
"""

import json
import random
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from htlab import Cluster, LabError, Node, NodeSpec, wait_until

LOG = "default"
SCRATCH = "scratch"
BOTH = ("disseminator", "sequencer")
ROLES = (BOTH, ("disseminator",), ("sequencer",), ("learner",))
LEAST_PER_ROLE = 3
MOST_NODES = 5
# One more than MOST_NODES, for a replacement. A removed node's name and host are used again.
NAMES = "abcdef"
FINISH_SECONDS = 90


@dataclass
class Change:
    """`words` follow `htp`. `is_made` is for a command that fails if it is repeated."""

    summary: str
    words: list[str]
    is_made: Callable[[], bool] = lambda: False
    afterwards: Callable[[], None] = lambda: None


class Changes:
    """Draws changes and sees them through. `restart` restarts a node, whatever fault it has."""

    def __init__(
        self,
        cluster: Cluster,
        draws: random.Random,
        note: Callable[[str], None],
        restart: Callable[[Node], None],
    ) -> None:
        self.counts: Counter[str] = Counter()
        # These stay among the cluster's nodes, and so can be hit, until the change is finished.
        self.leaving: list[Node] = []
        self._cluster, self._random, self._note, self._restart = cluster, draws, note, restart
        self._removed: dict[str, Node] = {}
        self._replicas: list[str] | None = None
        self._scratch_records = b""
        self._open: tuple[str, Change, subprocess.Popen[bytes]] | None = None
        self._deck: list[str] = []
        # Each returns None if the cluster has no room for it now.
        self._kinds: dict[str, Callable[[], Change | None]] = {
            "node added": self._add,
            "node removed": self._remove,
            "node replaced": self._replace,
            "roles changed": self._change_roles,
            "log moved": self._move_log,
            "log created": self._create_log,
            "log deleted": self._delete_log,
        }

    def holders(self) -> list[Node]:
        """The nodes that have a copy of the clients' log, once no change is under way."""
        replicas = self._replicas or self._disseminators()
        return [self._cluster[name] for name in replicas] + self._cluster.with_role("learner")

    def begin(self) -> None:
        """Begin the next change that is possible. The others keep their turn."""
        while True:
            for kind in self._deck:
                if change := self._kinds[kind]():
                    self._deck.remove(kind)
                    self._note(f"change: {change.summary}")
                    self._open = (kind, change, self._launch(change))
                    return
            others = [kind for kind in self._kinds if kind not in self._deck]
            self._deck += self._random.sample(others, len(others))

    def interrupt(self) -> bool:
        """Kill the command and run it again. Tells whether it was still running."""
        if self._open is None or self._open[2].poll() is not None:
            return False
        kind, change, command = self._open
        command.kill()
        self._collect(command)
        self._open = (kind, change, self._launch(change))
        return True

    def finish(self, check_alive: Callable[[], None]) -> None:
        """With the faults healed, repeat the command until the cluster is as it was asked to be."""
        if self._open is None:
            return
        (kind, change, command), self._open = self._open, None
        deadline = time.monotonic() + FINISH_SECONDS
        said = ""
        while True:
            check_alive()
            if command.poll() is not None:
                said = self._collect(command)
                if command.returncode == 0 or change.is_made():
                    break
                if command.returncode != 1:
                    raise LabError(f"the change `{change.summary}` failed: {said}")
                command = self._launch(change)
            if time.monotonic() > deadline:
                command.kill()
                said += self._collect(command)
                raise LabError(f"the change `{change.summary}` does not finish: {said}")
            time.sleep(0.1)
        self._dismiss(check_alive)
        # If the command ended before the faults did, the healed nodes may still be starting.
        nodes = self._cluster.nodes
        wait_until(lambda: all(node.status() for node in nodes), "every node to answer")
        change.afterwards()
        wait_until(self._matches_file, "the cluster to match its file")
        self.counts[kind] += 1

    def _launch(self, change: Change) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            self._cluster.command(*change.words),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )

    def _collect(self, command: subprocess.Popen[bytes]) -> str:
        said = "; ".join(command.communicate()[0].decode(errors="replace").splitlines())
        self._note(f"  the command ended with {command.returncode}: {said}")
        return said

    def _dismiss(self, check_alive: Callable[[], None]) -> None:
        """Removed nodes must stop by themselves. The others all get the present cluster file."""
        wait_until(lambda: not any(n.is_running() for n in self.leaving), "removed nodes to stop")
        check_alive()
        for node in self._cluster.nodes:
            node.config = self._cluster.config
        for node in self.leaving:
            self._cluster.nodes.remove(node)
            self._removed[node.name] = node
            shutil.rmtree(node.dir)
        self.leaving.clear()

    def _matches_file(self) -> bool:
        # The command may have ended before the last fault, so the nodes may still be starting.
        status = json.loads(self._cluster.htp("status", "--json", check=False).stdout)
        roles = {node["name"]: tuple(node["roles"]) for node in status["nodes"]}
        replicas = {log["name"]: log["replicas"] for log in status["logs"]}
        return (
            status["membership"] is not None
            and roles == {node.name: node.spec.roles for node in self._cluster.nodes}
            and replicas[LOG] == (self._replicas or self._disseminators())
            and (SCRATCH in replicas) == bool(self._scratch_records)
            and not status["changing"]
        )

    def _add(self) -> Change | None:
        if len(self._cluster.nodes) == MOST_NODES:
            return None
        node = self._enlist(self._random.choice([BOTH, *ROLES]))
        return self._apply(f"add {node.name} as {' and '.join(node.spec.roles)}", node)

    def _remove(self) -> Change | None:
        if not (spare := [node for node in self._cluster.nodes if self._can_become(node, ())]):
            return None
        self.leaving.append(node := self._random.choice(spare))
        return self._apply(f"remove {node.name}")

    def _replace(self) -> Change:
        self.leaving.append(old := self._random.choice(self._cluster.nodes))
        new = self._enlist(old.spec.roles)
        return self._apply(f"replace {old.name} with {new.name}", new)

    def _change_roles(self) -> Change | None:
        options = [(node, roles) for node in self._cluster.nodes for roles in ROLES]
        options = [(n, r) for n, r in options if r != n.spec.roles and self._can_become(n, r)]
        if not options:
            return None
        node, roles = self._random.choice(options)
        before, node.spec = node.spec, NodeSpec(node.name, roles)
        if not node.spec.holds_records:
            self._keep_old_file(node)
        change = self._apply(f"make {node.name} {' and '.join(roles)}")
        if node.spec.holds_records and not before.holds_records:
            self._restart(node)  # It binds its addresses on LAN 1 when it starts.
        return change

    def _move_log(self) -> Change:
        names = self._disseminators()
        if self._replicas and self._random.random() < 0.3:
            self._replicas = None
            return self._apply(f"move {LOG} to all disseminators")
        present = replicas = self._replicas or names
        while replicas == present:
            replicas = sorted(self._random.sample(names, self._random.choice([2, 3, 3])))
        self._replicas = replicas
        self._write_file()
        listed = ",".join(replicas)
        return Change(f"move {LOG} to {listed}", ["log", "move", LOG, "--replicas", listed])

    def _create_log(self) -> Change | None:
        """Its records must come through every `apply` until it is deleted."""
        if self._scratch_records:
            return None
        self._scratch_records = b"%d\n" % self._random.getrandbits(64) * 100
        placement = self._random.choice([[], ["--copies", "2"]])

        def fill() -> None:
            self._cluster.htp("append", "--log", SCRATCH, stdin=self._scratch_records)
            if (tail := int(self._cluster.htp("tail", "--log", SCRATCH).stdout)) != 100:
                raise LabError(f"100 appends to the new log {SCRATCH} gave it the tail {tail}")

        words = ["log", "create", SCRATCH, *placement]
        return Change(f"create {SCRATCH}", words, self._has_scratch, fill)

    def _delete_log(self) -> Change | None:
        if not self._scratch_records:
            return None
        self._scratch_records = b""

        def is_on_no_disk() -> bool:
            return not any(any(n.dir.glob(f"logs/{SCRATCH}@*")) for n in self._cluster.nodes)

        def await_disks() -> None:
            wait_until(is_on_no_disk, f"the files of {SCRATCH} to be deleted")

        words = ["log", "delete", SCRATCH, "--yes"]
        return Change(f"delete {SCRATCH}", words, lambda: not self._has_scratch(), await_disks)

    def _has_scratch(self) -> bool:
        listed = json.loads(self._cluster.htp("log", "list", "--json").stdout)
        return any(log["name"] == SCRATCH for log in listed)

    def _check_scratch(self) -> None:
        kept = self._scratch_records
        if kept and self._cluster.htp("read", "--log", SCRATCH).stdout != kept:
            raise LabError(f"the log {SCRATCH} does not hold what was appended to it")

    def _disseminators(self) -> list[str]:
        staying = (n for n in self._cluster.with_role("disseminator") if n not in self.leaving)
        return sorted(node.name for node in staying)

    def _can_become(self, node: Node, roles: tuple[str, ...]) -> bool:
        lost = (role for role in BOTH if role in node.spec.roles and role not in roles)
        return all(len(self._cluster.with_role(role)) > LEAST_PER_ROLE for role in lost)

    def _enlist(self, roles: tuple[str, ...]) -> Node:
        taken = {node.name for node in self._cluster.nodes}
        name = self._random.choice([name for name in NAMES if name not in taken])
        # Its host is on both LANs, whatever its first roles are.
        node = self._removed.pop(name, None) or self._cluster.make_node(NodeSpec(name))
        node.spec = NodeSpec(name, roles)
        self._cluster.nodes.append(node)
        return node

    def _keep_old_file(self, node: Node) -> None:
        """If it restarts during the change, it needs the addresses that the new file lacks."""
        node.config = self._cluster.config.with_name(f"{node.name}.toml")
        shutil.copy(self._cluster.config, node.config)

    def _write_file(self) -> None:
        self._cluster.logs = [{"name": LOG, "replicas": self._replicas}] if self._replicas else []
        self._cluster.write_config(without=self.leaving)

    def _apply(self, summary: str, newcomer: Node | None = None) -> Change:
        names = self._disseminators()
        if self._replicas and not set(self._replicas) <= set(names):
            self._replicas = sorted(self._random.sample(names, len(self._replicas)))
        for node in self.leaving:
            self._keep_old_file(node)
        self._write_file()
        if newcomer:
            newcomer.htp("join")
            newcomer.start()
        words = ["apply", *(f"--remove={node.name}" for node in self.leaving)]
        return Change(summary, words, afterwards=self._check_scratch)
