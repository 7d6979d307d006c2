#!/usr/bin/env bash
# Runs a cluster of three nodes on loopback, until Ctrl-C or SIGTERM.
# Usage: cluster.sh [ARGUMENTS FOR EACH `tierkv serve`]
#
# CLUSTER_BINARY  the server (target/release/tierkv)
# CLUSTER_PORT    the first client port (7420); peer ports are 100 higher
# CLUSTER_DIR     where the data and logs go (./cluster-data)
# CLUSTER_MEMORY  the memory of each node (512MiB)
set -euo pipefail

readonly tierkv=${CLUSTER_BINARY:-$(dirname "$0")/../target/release/tierkv}
readonly port=${CLUSTER_PORT:-7420}
readonly data=${CLUSTER_DIR:-cluster-data}
readonly memory=${CLUSTER_MEMORY:-512MiB}
readonly patience=60

fail() {
  echo "$*" >&2
  exit 1
}

command -v "$tierkv" >/dev/null || fail "There is no $tierkv. Run \`make build\`, or set CLUSTER_BINARY."
if ! [[ $port =~ ^[1-9][0-9]{0,4}$ ]] || ((port + 102 > 65535)); then
  fail "CLUSTER_PORT must be from 1 to 65433, not $port."
fi
readonly first=127.0.0.1:$port
readonly endpoints=$first,127.0.0.1:$((port + 1)),127.0.0.1:$((port + 2))
pids=()

stop() {
  trap '' INT TERM HUP
  local running
  running=$(jobs -pr)
  # shellcheck disable=SC2086 # One word for each process.
  [[ -z $running ]] || kill $running 2>/dev/null || true
  wait
}
trap stop EXIT
trap 'exit 0' INT TERM HUP

# Repeats a command until it succeeds, unless a node ends or it takes too long.
await() {
  local what=$1 end=$((SECONDS + patience)) node
  shift
  until "$@"; do
    for node in "${!pids[@]}"; do
      kill -0 "${pids[node]}" 2>/dev/null || fail "Node $node has ended: $(tail -n 5 "$data/node$node.log")"
    done
    ((SECONDS < end)) || fail "Gave up waiting for $what. The logs are in $data."
    sleep 0.1
  done
}

start() {
  local node=$1
  shift
  : >"$data/node$node.log"
  "$tierkv" serve --dir "$data/node$node" --memory "$memory" \
    --listen "127.0.0.1:$((port + node - 1))" --peer-listen "127.0.0.1:$((port + node + 99))" \
    "$@" >>"$data/node$node.log" 2>&1 &
  pids[node]=$!
  # Its own log, since whatever answers on the port might be another server.
  await "node $node to start" grep -q serving "$data/node$node.log"
}

# Whether the status has this field true for so many nodes.
has() {
  local status
  status=$("$tierkv" cluster status --json --endpoint "$first" 2>/dev/null) || return
  (($(grep -o "\"$2\": *true" <<<"$status" | wc -l) >= $1))
}

mkdir -p "$data"
# A second run would otherwise empty the logs of the first.
exec 9>"$data/lock"
flock --nonblock 9 || fail "A cluster is already running in $data."

start 1 "$@"
# Asking the node, too, covers a run that was stopped just before it made the marker.
if [[ ! -e $data/initialised ]]; then
  has 1 voter || "$tierkv" cluster init --endpoint "$first"
  touch "$data/initialised"
fi
for node in 2 3; do
  start "$node" --join "$first" "$@"
  # One at a time, so that each node's id is the number of its directory.
  await "node $node to join" has "$node" voter
done
await "all nodes to answer" has 3 up
await "a leader" has 1 leader

"$tierkv" cluster status --endpoint "$first"
echo
echo "Endpoints: $endpoints"
echo "Processes: ${pids[*]}. Data and logs are in $data. Ctrl-C stops all nodes."
# The others go on if one node ends, so that failover can be tried.
wait
fail "All nodes have ended. The logs are in $data."
