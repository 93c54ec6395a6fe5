# What the parts of the benchmark share: clocks, ratios, and a fresh volume.
# shellcheck shell=bash
# shellcheck disable=SC2154 # group.sh sets $work

calc() { awk "BEGIN { printf \"%.${2:-3}f\", $1 }"; }
since() { calc "$EPOCHREALTIME - $1"; }

# Prints the seconds that a command takes.
seconds() {
  local start=$EPOCHREALTIME
  "$@" >/dev/null || return
  since "$start"
}

median() { tr ' ' '\n' <<<"$*" | sed '/^$/d' | sort -g | awk '{ all[NR] = $1 } END { print all[int((NR + 1) / 2)] }'; }
ratio() { calc "$1 / $2" 2; }
cold() { sync && echo 3 >/proc/sys/vm/drop_caches; }
noise() { head -c "$1" /dev/urandom; }
peak_mib() { awk '/VmHWM/ { print int($2 / 1024) }' "/proc/${pids[$1]}/status"; }

# A 4-of-6 volume on six peers, at default settings. The argument adds peers.
# shellcheck disable=SC2120
mount_p2pfs() {
  end_group
  mkdir "$work/mnt"
  start owner
  local n
  for n in $(seq $((6 + ${1:-0}))); do start "peer$n" owner; done
  on owner volume create bench --data 4 --fragments 6 >"$work/phrase"
  on owner mount bench "$work/mnt"
  settle
}

settle() { on owner sync bench >/dev/null; }
evict() { on owner evict "$work/mnt" --json | jq -e '.unsafe_bytes == 0' >/dev/null; }
