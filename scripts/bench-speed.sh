# The benchmark's table: one workload on p2pfs and on each rival, in turn.
# shellcheck shell=bash
# shellcheck disable=SC2154,SC2317 # group.sh sets $work, and functions are passed by name

# Writes an incompressible file, and a tree of text files whose sizes are log-normal around 4 KiB, to $1.
make_sources() {
  noise "${mib}M" >"$1/large"
  basenc --base16 -w 255 /dev/urandom | awk -v files="$files" -v tree="$1/tree" 'BEGIN {
    for (file = 0; file < files; file++) {
      dir = tree "/" int(file / 500) "/" int(file / 25)
      if (file % 25 == 0) system("mkdir -p " dir)
      lines = 16 * exp(1.2 * sqrt(-2 * log(1 - rand())) * cos(6.2832 * rand()))
      do { getline line; print line >(dir "/" file) } while (--lines > 0)
      close(dir "/" file)
    } }' || [[ ${PIPESTATUS[1]} == 0 ]]
}

# Prints a line for each row: the filesystem, the row and its rate. $2 has the sources.
run_workload() {
  local name=$1 sources=$2 dir=$work/mnt/bench time
  local megabytes=$((mib * 1048576 / 1000000))
  "mount_$name" >"$work/start.log" 2>&1 || { cat "$work/start.log" >&2 && return 1; }
  mkdir "$dir"
  report() {
    local rate
    rate=$(calc "$2 / ($3)" 0)
    echo "$name $1 $rate"
  }
  timing() {
    time=$(seconds "${@:3}")
    report "$1" "$2" "$time"
  }
  writing() {
    sync
    timing "$@"
    [[ $name != p2pfs* ]] || report "$1-to-peers" "$2" "$time + $(seconds settle)"
  }
  reading() {
    cold
    timing "$@"
    [[ $name == p2pfs* ]] || return 0
    evict
    cold
    timing "$1-from-peers" "${@:2}"
  }
  copy() { rsync -a "$sources/tree" "$dir/"; }
  copy_durably() { copy && sync -f "$dir" && sync "$dir"; }
  # To /dev/null, tar would not read the files.
  archive() { tar -C "$dir" -c tree | wc -c; }

  writing write "$megabytes" dd if="$sources/large" of="$dir/large" bs=1M conv=fsync status=none
  reading read "$megabytes" dd if="$dir/large" bs=1M status=none
  writing rsync "$files" copy_durably
  cold
  timing rescan "$files" copy
  reading tar "$files" archive
  diff -rq "$sources" "$dir" >&2
  report overwrite "$(fio --name overwrite --filename "$dir/large" --rw randwrite --bs 4k --fsync 1 --runtime 3 \
    --time_based --invalidate 0 --refill_buffers --output-format json | jq '.jobs[0].write.iops')" 1
  sync
  timing delete "$files" rm -r "$dir/tree"
}

# On a busy host a virtual machine's rows can take many times as long, whichever filesystem has its turn then.
TOO_MUCH_STOLEN=3
stolen_and_all_ticks() { awk '/^cpu / { print $9, $2 + $3 + $4 + $5 + $6 + $7 + $8 + $9 }' /proc/stat; }
percent_stolen_since() { echo "$1 $(stolen_and_all_ticks)" | awk '{ print int(100 * ($3 - $1) / ($4 - $2)) }'; }

# Runs the workload on each of these filesystems in turn, and fills the caller's `rates`.
measure_rates() {
  local sources name row rate round before stolen spare_runs=$rounds
  sources=$(mktemp -d -p /dev/shm)
  make_sources "$sources"
  for round in $(seq "$rounds"); do
    for name; do
      echo "round $round: $name" >&2
      while true; do
        rm -rf "${work:?}"/*
        before=$(stolen_and_all_ticks)
        # Its servers end with its namespaces.
        TMPDIR=$work unshare --net --mount --pid --fork --kill-child --mount-proc "$0" workload "$name" "$sources" >"$work/rates"
        stolen=$(percent_stolen_since "$before")
        ((stolen >= TOO_MUCH_STOLEN && spare_runs-- > 0)) || break
        echo "round $round: $name again, because the hypervisor took $stolen% of the CPU time" >&2
      done
      while read -r name row rate; do rates[$name $row]+=" $rate"; done <"$work/rates"
    done
  done
  rm -r "$sources"
}

rate() { median "${rates[$1 $2]:-}"; }

speed() {
  install_rivals
  local -A rates
  local names=(p2pfs bindfs gocryptfs juicefs moosefs glusterfs) name row
  measure_rates "${names[@]}"
  # against ROW THEIR-ROW RIVAL...
  against() {
    local best
    best=$(for name in "${@:3}"; do echo "$(rate "$name" "$2") $name"; done | sort -g | tail -n 1)
    echo "$1: $(ratio "$(rate p2pfs "$1")" "${best% *}") times the $2 of ${best#* }"
  }
  local distributed=("${names[@]:3}")
  printf '%-18s' '' "${names[@]}" && echo
  for row in write read rsync rescan tar delete overwrite write-to-peers read-from-peers tar-from-peers; do
    printf '%-18s' "$row" && for name in "${names[@]}"; do printf '%-18s' "$(rate "$name" "$row")"; done && echo
  done
  for row in write read; do against $row $row gocryptfs "${distributed[@]}"; done
  for row in rsync rescan tar delete overwrite; do
    against $row $row bindfs
    against $row $row "${distributed[@]}"
  done
  against write-to-peers write glusterfs
  against read-from-peers read glusterfs
  against tar-from-peers tar "${distributed[@]}"
}
