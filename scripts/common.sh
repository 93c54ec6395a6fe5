# Shared by the scripts: system packages and the cached RocksDB library.
# shellcheck shell=bash

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit 1
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
cache_dir=${XDG_CACHE_HOME:-$HOME/.cache}/p2pfs
target_dir=${CARGO_TARGET_DIR:-$PWD/target}

as_root() {
  if [[ $EUID -eq 0 ]]; then "$@"; else sudo "$@"; fi
}

install_packages() {
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not a Debian system. If a step fails, install your equivalents of: $*" >&2
    return
  fi
  local package missing=()
  for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  if ((${#missing[@]})); then
    echo "Installing ${missing[*]}" >&2
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
  fi
}

# RocksDB is slow to compile, so its library is kept for every later build on this machine.
# The key covers all that changes the library: its version, its features, the platform and how it is compiled.
use_cached_rocksdb() {
  local key dir built
  key=$({
    grep -A1 '^name = "librocksdb-sys"' Cargo.lock
    grep '^rocksdb = ' Cargo.toml
    uname -m
    cat scripts/unity-c++
    echo "${RUSTFLAGS:-} ${CXXFLAGS:-}"
  } | sha256sum | cut -c1-16)
  dir=$cache_dir/rocksdb-$key
  if [[ ! -f $dir/librocksdb.a ]]; then
    echo "Compiling RocksDB, once for this machine (about 15 minutes of CPU)" >&2
    env -u ROCKSDB_LIB_DIR P2PFS_CXX="${CXX:-c++}" CXX="$PWD/scripts/unity-c++" \
      cargo build --release --locked --target-dir "$dir/build" -p librocksdb-sys
    built=$(find "$dir/build" -name librocksdb.a -print -quit)
    mv "$built" "$dir/librocksdb.a"
    rm -rf "$dir/build"
  fi
  export ROCKSDB_LIB_DIR=$dir ROCKSDB_STATIC=1
}

# Every script that builds tests calls this, so that they share one build of them.
use_quick_rustc() { export RUSTC_WRAPPER=${RUSTC_WRAPPER:-$PWD/scripts/quick-rustc}; }

prepare_build() {
  if ! command -v cargo >/dev/null; then
    echo "cargo was not found. Install Rust 1.95 or later from https://rustup.rs and run this again." >&2
    exit 1
  fi
  install_packages build-essential libclang-dev fuse3
  use_cached_rocksdb
}

build() {
  prepare_build
  cargo build --release --locked --workspace
  echo "Built $target_dir/release/p2pfs" >&2
}

require_fuse() {
  if [[ ! -c /dev/fuse ]]; then
    echo "/dev/fuse is missing, so nothing can be mounted. Run 'modprobe fuse', or give this container the device." >&2
    exit 1
  fi
}
