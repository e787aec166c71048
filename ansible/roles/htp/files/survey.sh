#!/bin/sh
# Prints a line for each fact about this host's node, and changes nothing.
# Usage: survey.sh MARK DATA_DIR [KEY=ADDRESS]...
#
#   marked        the mark of an initialised cluster is there
#   filled        the data directory is not empty; the lines of its `identity` follow
#   running       a process has locked the data directory
#   unbound KEY   the node runs, but nothing listens at this address
set -eu
mark=$1 dir=$2
shift 2

if [ -e "$mark" ]; then echo marked; fi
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
