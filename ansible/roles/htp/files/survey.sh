#!/bin/sh
# Prints a line for each fact about this host's node, and changes nothing.
# Usage: survey.sh MARK SECURITY_RECORD DATA_DIR [KEY=ADDRESS]...
#
#   marked        the mark of an initialised cluster is there
#   security JSON the stage and the ids of the keys that deploy last started the node with
#   filled        the data directory is not empty; the lines of its `identity` follow
#   running       a process has locked the data directory
#   unbound KEY   the node runs, but nothing listens at this address
set -eu
mark=$1 record=$2 dir=$3
shift 3

if [ -e "$mark" ]; then echo marked; fi
if [ -e "$record" ]; then cat "$record"; fi
[ -d "$dir" ] || exit 0
entries=$(find "$dir/" -mindepth 1 -maxdepth 1 ! -name lost+found)
[ -n "$entries" ] || exit 0
echo filled
if [ -e "$dir/identity" ]; then cat "$dir/identity"; fi

if flock --nonblock --shared "$dir" true; then exit 0; fi
echo running
for pair; do
    sockets=$(ss --no-header --listening --numeric --tcp --udp src "${pair#*=}")
    if [ -z "$sockets" ]; then echo "unbound ${pair%%=*}"; fi
done
