"""The command line of `tools/lab`."""

import argparse
import json
import os
import signal
import subprocess
import sys

from .lab import Lab, why_unavailable
from .system import LabError

EXAMPLES = """\
examples:
  tools/lab up a b c s:2          a, b and c on both LANs; s on LAN 2 alone
  tools/lab exec a ip address
  tools/lab shape 200mbit
  tools/lab loss 3 b c --lan 1
  tools/lab partition a b,c --one-way
  tools/lab down
  tools/lab run a,b,c ./script    a lab for as long as the script runs
"""


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="tools/lab",
        description="Test hosts on two LANs, as network namespaces with no route out.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    name = os.environ.get("HTP_LAB", "lab")
    top.add_argument("-n", "--name", default=name, help="which lab (default: $HTP_LAB, or lab)")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    def on_links(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("hosts", nargs="*", metavar="HOST", help="default: all")
        sub.add_argument("--lan", type=int, choices=(1, 2), help="default: both")

    def setting(name: str, summary: str, value: str) -> None:
        sub = command(name, summary)
        choices = value.split("|") if "|" in value else None
        sub.add_argument("value", metavar=value, choices=choices)
        on_links(sub)

    command("up", "make a lab").add_argument("hosts", nargs="+", metavar="HOST[:LAN]")
    command("add", "add hosts").add_argument("hosts", nargs="+", metavar="HOST[:LAN]")
    command("down", "end the lab's processes, and remove its hosts, disks and directory")
    sub = command("run", "make a lab, run a command here with HTP_LAB set, and remove the lab")
    sub.add_argument("hosts", metavar="HOST[:LAN],...")
    sub.add_argument("words", nargs=argparse.REMAINDER, metavar="COMMAND")
    command("list", "list the labs on this machine")
    command("hosts", "list the hosts and their addresses")
    sub = command("exec", "run a command on a host")
    sub.add_argument("host", metavar="HOST")
    sub.add_argument("words", nargs=argparse.REMAINDER, metavar="COMMAND")
    on_links(command("counters", "print interface counters as JSON"))
    setting("shape", "limit links to a rate such as 200mbit, or `off`", "RATE")
    setting("offload", "switch segmentation offload", "on|off")
    setting("mtu", "set the MTU of links", "BYTES")
    setting("loss", "drop arriving packets at random", "PERCENT")
    setting("link", "plug or pull cables", "up|down")
    on_links(command("drop-multicast", "drop arriving multicast, and nothing else"))
    sub = command("partition", "drop the packets between two sets of hosts")
    sub.add_argument("left", metavar="HOST,...")
    sub.add_argument("right", metavar="HOST,...")
    sub.add_argument("--one-way", action="store_true", help="only from the first to the second")
    sub.add_argument("--lan", type=int, choices=(1, 2), help="default: both")
    command("heal", "end all loss and partitions, and plug in every cable")
    sub = command("disk", "make or break a disk; `add` prints where it is mounted")
    sub.add_argument(
        "action", choices=["add", "fill", "free", "freeze", "thaw", "fail", "remount", "power-cut"]
    )
    sub.add_argument("disk", metavar="NAME")
    sub.add_argument("--mib", type=int, default=512, help="size for `add` (default: 512)")
    return top


def add_hosts(lab: Lab, specs: list[str]) -> None:
    for spec in specs:
        name, _, lan = spec.partition(":")
        if lan not in ("", "1", "2"):
            raise LabError(f"{spec} names no LAN; write {name}, {name}:1 or {name}:2")
        lab.add_host(name, [int(lan)] if lan else [1, 2])


def act_on_links(lab: Lab, args: argparse.Namespace) -> None:
    hosts = [lab.host(name) for name in args.hosts] or [
        host for host in lab.hosts() if args.lan in (None, *host.lans)
    ]
    if args.command == "counters":
        print(json.dumps({host.name: vars(host.counters(args.lan)) for host in hosts}, indent=2))
    for host in hosts:
        match args.command:
            case "shape":
                host.shape(None if args.value == "off" else args.value, args.lan)
            case "offload":
                host.set_offload(args.value == "on", args.lan)
            case "mtu":
                host.set_mtu(int(args.value), args.lan)
            case "loss":
                host.set_loss(float(args.value.removesuffix("%")), args.lan)
            case "link":
                host.set_link(args.value == "up", args.lan)
            case "drop-multicast":
                host.drop_multicast(args.lan)


def act_on_disk(lab: Lab, args: argparse.Namespace) -> None:
    if args.action == "add":
        print(lab.add_disk(args.disk, args.mib).path)
    elif args.action == "power-cut":
        lab.disk(args.disk).fail()
        lab.disk(args.disk).remount()
    else:
        getattr(lab.disk(args.disk), args.action)()


def dispatch(args: argparse.Namespace) -> int:
    lab = Lab(args.name)
    match args.command:
        case "up":
            lab.create()
            try:
                add_hosts(lab, args.hosts)
            except BaseException:
                lab.destroy()
                raise
        case "add":
            add_hosts(lab, args.hosts)
        case "down":
            lab.destroy()
        case "run":
            with Lab.temporary(lab.name):
                add_hosts(lab, args.hosts.split(","))
                return subprocess.call(args.words, env=os.environ | {"HTP_LAB": lab.name})
        case "list":
            sys.stdout.writelines(f"{name}\n" for name in Lab.names())
        case "hosts":
            for host in lab.hosts():
                print(host.name, *(host.address(n) if n in host.lans else "-" for n in (1, 2)))
        case "exec":
            os.execvp("ip", lab.host(args.host).command(*args.words))
        case "partition":
            lab.partition(args.left.split(","), args.right.split(","), args.one_way, args.lan)
        case "heal":
            lab.heal()
        case "disk":
            act_on_disk(lab, args)
        case _:
            act_on_links(lab, args)
    return 0


def main() -> int:
    top = parser()
    args = top.parse_args()
    if args.command in ("run", "exec") and not args.words:
        top.error(f"{args.command} needs a command to run")
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        if reason := why_unavailable():
            raise LabError(reason)
        return dispatch(args)
    except (LabError, OSError, ValueError) as error:
        print(f"lab: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
