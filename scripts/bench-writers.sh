# The benchmark's parts about a shared volume.
# shellcheck shell=bash
# shellcheck disable=SC2154,SC2317 # group.sh sets $work, and functions are passed by name

# Adds a second writer that holds nothing, and mounts the volume there too.
add_writer() {
  start writer owner
  on writer config set offer 0 >/dev/null
  umount "$work/mnt"
  on owner volume share bench writer >/dev/null
  on owner mount bench "$work/mnt"
  on writer volume accept bench >/dev/null
  mkdir "$work/writer.mnt"
  on writer mount bench "$work/writer.mnt"
  on writer sync bench --pull >/dev/null
  on owner sync bench --pull >/dev/null
}

mount_p2pfs-shared() { mount_p2pfs && add_writer; }

shared() {
  local -A rates
  # Single rounds vary by more than the aim allows, so it takes more of them than the table does.
  # shellcheck disable=SC2034 # measure_rates reads it
  local row rounds=${BENCH_ROUNDS:-15}
  measure_rates p2pfs p2pfs-shared
  for row in write read rsync rescan tar delete overwrite; do
    echo "$row: $(rate p2pfs-shared $row) shared, $(rate p2pfs $row) not:" \
      "$(ratio "$(rate p2pfs-shared $row)" "$(rate p2pfs $row)") times"
    printf '  %s:%s\n' shared "${rates[p2pfs-shared $row]}" not "${rates[p2pfs $row]}"
  done
  echo "The aim is 0.85 times."
}

# What a writer's node spends from a change on the owner until it has merged that, and synced the result.
merge() {
  local dir round cpu bytes cpus=() all_bytes=()
  cpu_ms() { awk -v tick="$(getconf CLK_TCK)" '{ print ($14 + $15) * 1000 / tick }' "/proc/${pids[writer]}/stat"; }
  received() { on writer status --json | jq .received_bytes; }
  mount_p2pfs
  on owner snapshot schedule bench none >/dev/null
  for dir in {1..1000}; do
    mkdir "$work/mnt/$dir"
    noise 1000K | split -b 1K -a 3 - "$work/mnt/$dir/"
  done
  settle
  on owner gc bench >/dev/null
  add_writer
  # A node that has just taken a volume in compacts its database and verifies every row, whether or not it merges.
  until cpu=$(cpu_ms) && sleep 2 && (($(cpu_ms) - cpu <= 40)); do :; done
  for round in {1..25}; do
    bytes=$(received) cpu=$(cpu_ms)
    echo "$round" >"$work/mnt/$((round * 37))/aaa"
    settle
    on writer sync bench --pull >/dev/null
    cpus+=($(($(cpu_ms) - cpu))) all_bytes+=($((($(received) - bytes) / 1024)))
    [[ $(<"$work/writer.mnt/$((round * 37))/aaa") == "$round" ]]
  done
  echo "one changed file among 1,000,000: ${cpus[*]} ms of CPU, and ${all_bytes[*]} KiB fetched"
  echo "The medians are $(median "${cpus[@]}") ms and $(median "${all_bytes[@]}") KiB, and the aims 100 ms and 1 MiB."
}
