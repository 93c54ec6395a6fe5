# A group of nodes on loopback in a temporary directory, for the scripts that need one.
# shellcheck shell=bash

p2pfs=${P2PFS_BINARY:-${target_dir:?}/release/p2pfs}
# `binaries` has the nodes that run another executable than that, and `settings` what new nodes start with.
declare -A pids binaries=() settings=()

begin_group() {
  require_fuse
  work=$(mktemp -d)
  trap 'end_group; rmdir "$work"' EXIT
  trap 'exit 130' INT TERM
}

# Ends every node and mount, and empties the directory.
end_group() {
  local dir
  for dir in "$work"/*; do fusermount3 -uzq "$dir" 2>/dev/null || true; done
  local name
  for name in "${!pids[@]}"; do destroy "$name"; done
  rm -rf --one-file-system "${work:?}"/*
}

# on NAME COMMAND...
on() { "${binaries[$1]:-$p2pfs}" --state "$work/$1" "${@:2}"; }

# start NAME [INVITER]
start() {
  on "$1" init --name "$1" --listen 127.0.0.1:0 >/dev/null 2>"$work/$1.log"
  local key
  for key in "${!settings[@]}"; do on "$1" config set "$key" "${settings[$key]}" >/dev/null 2>>"$work/$1.log"; done
  run "$1"
  if [[ -n ${2:-} ]]; then on "$1" join "$(on "$2" invite 2>>"$work/$2.log")" >/dev/null; fi
}

run() {
  "${binaries[$1]:-$p2pfs}" --state "$work/$1" node 2>>"$work/$1.log" &
  pids[$1]=$!
  for _ in {1..1000}; do
    on "$1" status >/dev/null 2>&1 && break
    sleep 0.02
  done
}

stop() { kill "${pids[$1]}" && wait "${pids[$1]}" && unset "pids[$1]"; }

destroy() {
  kill -KILL "${pids[$1]}" 2>/dev/null || true
  wait "${pids[$1]}" 2>/dev/null || true
  unset "pids[$1]"
  rm -rf "${work:?}/$1"
}
