# The benchmark's parts about size and load. They compare p2pfs with itself.
# shellcheck shell=bash
# shellcheck disable=SC2154 # group.sh sets $work

# Writes, commits and restores so many thousand files of 1 KiB, and leaves the microseconds for each in `each`.
with_files() {
  local thousands=$1 start dir sent
  mount_p2pfs
  start=$EPOCHREALTIME
  for dir in $(seq "$thousands"); do
    mkdir "$work/mnt/$dir"
    noise 1000K | split -b 1K -a 3 - "$work/mnt/$dir/"
  done
  each[written $thousands]=$(calc "$(since "$start") * 1000 / $thousands" 1)
  settle
  each[committed $thousands]=$(calc "$(since "$start") * 1000 / $thousands" 1)
  # sending WHAT COMMAND...
  sending() {
    local time after
    sent=$(on owner status --json | jq .sent_bytes)
    time=$(seconds "${@:2}")
    settle
    after=$(on owner status --json | jq .sent_bytes)
    echo "  $1 takes $time s, and sends $(((after - sent) / 1024)) KiB of fragments"
  }
  # Collection is done first, so that what it sends is not counted below.
  on owner gc bench >/dev/null
  echo "${thousands}000 files:"
  sending 'changing one' dd if=/dev/urandom of="$work/mnt/1/aaa" bs=1K count=1 status=none
  sending 'a snapshot' on owner snapshot create bench first
  local peak
  peak=$(peak_mib owner)
  umount "$work/mnt"
  stop owner
  start=$EPOCHREALTIME
  run owner
  on owner mount bench "$work/mnt"
  ls "$work/mnt/1" >/dev/null
  echo "  starting the node and mounting takes $(since "$start") s"
  destroy owner
  start heir peer1
  start=$EPOCHREALTIME
  on heir volume restore bench <"$work/phrase" >/dev/null
  each[restored $thousands]=$(calc "$(since "$start") * 1000 / $thousands" 1)
  on heir mount bench "$work/mnt"
  [[ $(find "$work/mnt" -type f | wc -l) == "${thousands}000" ]]
  echo "  at most $peak MiB resident in the owner, $(peak_mib heir) MiB in the heir"
}

files() {
  local -A each
  local step
  with_files 100
  with_files 1000
  for step in written committed restored; do
    echo "until a file is $step: ${each[$step 100]} µs, then ${each[$step 1000]} µs:" \
      "$(ratio "${each[$step 1000]}" "${each[$step 100]}") times"
  done
}

# 1 GiB and 10 TiB. The group runs again inside the benchmark's process, with a loopback device of its own.
contracts() {
  local packs name
  for packs in 64 655360; do
    mount_p2pfs
    umount "$work/mnt"
    for name in "${!pids[@]}"; do stop "$name"; done
    BENCH_GROUP=$work BENCH_PACKS=$packs unshare --net sh -c 'ip link set lo up &&
      cargo test -q --release --locked --workspace --bins -- --ignored --nocapture rounds_at_size' | grep ' packs: '
  done
}

# The 99th percentiles, in microseconds, of stat, of 4 KiB reads from the kernel's pages, and of such reads from the node.
latencies() {
  local job=(fio --name probe --directory "$work/mnt" --size 4M --bs 4k --rw randread --invalidate 0 --thinktime 500
    --runtime 1 --time_based --output-format json)
  local options
  for options in --ioengine=filestat --direct=0 --direct=1; do
    "${job[@]}" $options | jq '.jobs[0].read.clat_ns.percentile["99.000000"] / 1000'
  done
}

load() {
  local -A all
  local kinds=(stat 'a read from the kernel' 'a read from the node') state kind
  probe() {
    local values
    for _ in $(seq "$rounds"); do
      cat "$work/mnt/probe.0.0" >/dev/null
      mapfile -t values <<<"$(latencies)"
      for kind in 0 1 2; do all[$1 $kind]+=" ${values[kind]}"; done
    done
  }
  probe_until_settled() {
    settle &
    local settling=$!
    probe "$1"
    kill -0 $settling || { echo "$1 ended before it was measured" >&2 && exit 1; }
    wait $settling
  }
  mount_p2pfs 1
  noise 4M >"$work/mnt/probe.0.0"
  settle
  probe idle
  on owner config set upload.limit 1M
  noise 5G >"$work/mnt/large"
  sync
  on owner config set upload.limit none
  probe_until_settled uploading
  # Nothing of it is cached, so each repair downloads, decodes and uploads.
  evict
  rm -r "$work"/peer1/fragments/*
  on owner check bench >/dev/null
  probe_until_settled repairing
  for state in uploading repairing; do
    for kind in 0 1 2; do
      echo "$state: the 99th percentile of ${kinds[kind]} is" \
        "$(ratio "$(median "${all[$state $kind]}")" "$(median "${all[idle $kind]}")") times the idle $(median "${all[idle $kind]}") µs"
    done
  done
}

slow() {
  local -A times
  local limit
  mount_p2pfs
  noise 1G >"$work/mnt/large"
  settle
  for _ in $(seq "$rounds"); do
    for limit in none 1M; do
      on peer1 config set upload.limit $limit
      # The node is started again, so that it has to find out which holder is slow.
      evict
      umount "$work/mnt"
      stop owner
      run owner
      on owner mount bench "$work/mnt"
      settle
      cold
      times[$limit]+=" $(seconds dd if="$work/mnt/large" bs=1M status=none)"
    done
  done
  echo "with one holder at 1 MB/s, a read from peers takes $(ratio "$(median "${times[1M]}")" "$(median "${times[none]}")") times as long"
}

memory() {
  mount_p2pfs
  local n
  for n in {1..10}; do noise 1G | dd of="$work/mnt/$n" bs=1M iflag=fullblock status=none; done
  settle
  echo "writing 10 GiB: at most $(peak_mib owner) MiB resident"
}

scale() {
  mount_p2pfs
  create() { (cd "$work/mnt/$1" && seq "$2" "$3" | xargs touch); }
  overwrite() {
    fio --name overwrite --filename "$work/mnt/$1" --rw randwrite --bs 4k --norandommap --io_size 40M \
      --randseed "$SRANDOM" --refill_buffers --invalidate 0 --fallocate none >/dev/null
  }
  mkdir "$work/mnt"/{few,many}
  create many 1 1000000
  truncate -s 16M "$work/mnt/small"
  truncate -s 1T "$work/mnt/huge"
  overwrite huge
  settle
  local creates=() overwrites=()
  for round in 1 2 3; do
    local first=$((round * 2000000))
    creates+=("$(ratio "$(seconds create many $first $((first + 4999)))" "$(seconds create few $first $((first + 4999)))")")
    overwrites+=("$(ratio "$(seconds overwrite huge)" "$(seconds overwrite small)")")
  done
  [[ $(find "$work/mnt/many" -type f | wc -l) == 1015000 ]]
  echo "a create among 1,000,000 entries takes $(median "${creates[@]}") times one in a new directory"
  echo "an overwrite in a sparse 1 TiB file takes $(median "${overwrites[@]}") times one in 16 MiB"
}

# Rolls 100,000 files of 1 KiB back under a live mount, after they were all overwritten and after they were all deleted.
rollback() {
  local damage dir before
  # Writes noise into every file, in place if it exists.
  overwrite_all() {
    for dir in {1..100}; do
      mkdir -p "$work/mnt/tree/$dir"
      noise 1000K | split -b 1K -a 3 - "$work/mnt/tree/$dir/"
    done
  }
  # shellcheck disable=SC2317 # the loop below calls it
  remove_all() { rm -r "$work/mnt/tree"; }
  digest() { tar -C "$work/mnt" --sort=name -c tree | cksum; }
  mount_p2pfs
  overwrite_all
  on owner snapshot create bench good >/dev/null
  before=$(digest)
  for damage in overwrite_all remove_all; do
    settle
    "$damage"
    settle
    echo "after ${damage/_/ }, the diff takes $(seconds on owner snapshot diff bench good) s," \
      "and the rollback $(seconds on owner snapshot rollback bench good --yes) s"
    [[ $(digest) == "$before" ]]
  done
  echo "at most $(peak_mib owner) MiB resident in the owner"
}

# The end-to-end tests already build the namespaces and the slow link, and print what they see.
link() {
  install_packages vde-switch vde-wirefilter
  cargo test --release --locked --workspace --test e2e --quiet -- --nocapture --test-threads 1 capped_link upload_limit_holds |
    grep -E 'the link|came over|bytes a second'
  echo "The aims are 70% of the link, and 90% to 110% of upload.limit."
}

idle() {
  P2PFS_TEST_NODES=50 P2PFS_TEST_SETTLE=30 P2PFS_TEST_IDLE=300 \
    cargo test --release --locked --workspace --test e2e --quiet -- --nocapture crowd:: | grep 'idle, '
  echo "The aims are 1% of a core, 100 MiB and 2 KiB/s."
}
