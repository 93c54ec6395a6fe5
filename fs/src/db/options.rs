//! How RocksDB is tuned, and the memory that all databases of the process share.

use std::path::Path;
use std::sync::LazyLock;

use rocksdb::{BlockBasedOptions, Options, WriteBufferManager};

use crate::base::Result;
use crate::base::disk::Disk;

const WRITE_BUFFERS: u64 = 4;
/// Both limits are for the whole process, however many volumes it has.
const ALL_WRITE_BUFFERS: usize = 128 << 20;
const BLOCK_CACHE: usize = 48 << 20;
/// Larger values go to blob files, where compaction does not copy them.
const MIN_BLOB: u64 = 1024;
const TOMBSTONE_RUN: usize = 10_000;
const MAX_OPEN_FILES: i32 = 400;

static BLOCKS: LazyLock<rocksdb::Cache> = LazyLock::new(|| rocksdb::Cache::new_lru_cache(BLOCK_CACHE));
static BUFFERS: LazyLock<WriteBufferManager> =
    LazyLock::new(|| WriteBufferManager::new_write_buffer_manager(ALL_WRITE_BUFFERS, false));

pub(super) fn options(path: &Path) -> Result<Options> {
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(&BLOCKS);
    table.set_bloom_filter(10.0, false);
    table.set_cache_index_and_filter_blocks(true);
    table.set_pin_l0_filter_and_index_blocks_in_cache(true);

    // Preallocated logs would take space that the cache's limit does not count. Tracking makes recovery stop where a
    // power loss cut an older log short, and not go on with the next.
    let mut options = Options::default().get_options_from_string("allow_fallocate=false;track_and_verify_wals=true")?;
    // Queues and overwritten extents leave long runs of tombstones, which every scan would step over again.
    options = options.get_options_from_string(format!("memtable_op_scan_flush_trigger={TOMBSTONE_RUN}"))?;
    options.add_compact_on_deletion_collector_factory(2 * TOMBSTONE_RUN, TOMBSTONE_RUN, 0.0);
    options.set_block_based_table_factory(&table);
    options.set_compression_type(rocksdb::DBCompressionType::None);
    options.set_write_buffer_manager(&BUFFERS);
    // All of them, 96 MiB at most, must fit in the half of the reserve that `revive` waits for.
    let buffered = Disk::holding(path)?.reserve() * 3 / 8;
    options.set_write_buffer_size((buffered / WRITE_BUFFERS).max(768 << 10) as usize);
    options.set_max_write_buffer_number(WRITE_BUFFERS as i32);
    options.set_memtable_prefix_bloom_ratio(0.02);
    options.set_memtable_whole_key_filtering(true);
    options.set_max_bytes_for_level_base(32 << 20);
    options.set_target_file_size_base(8 << 20);
    // A flush mostly waits for the disk, so with only one a large write stalls while cores are idle.
    options = options.get_options_from_string("max_background_flushes=3;max_background_compactions=2")?;
    // Chunks that do not fit the buffer are not copied through it.
    options.set_writable_file_max_buffer_size(64 << 10);
    options.set_bytes_per_sync(1 << 20);
    options.set_max_open_files(MAX_OPEN_FILES);
    // Chunks lie in the order of their writing, which is mostly that of their reading.
    options.set_advise_random_on_open(false);
    options.set_enable_blob_files(true);
    options.set_min_blob_size(MIN_BLOB);
    options.set_enable_blob_gc(true);
    // Values are moved only by `relocate`, when there is garbage to pay for it.
    options.set_blob_gc_age_cutoff(0.0);
    options.set_avoid_unnecessary_blocking_io(true);
    options.set_log_level(rocksdb::LogLevel::Warn);
    options.set_keep_log_file_num(2);
    options.set_max_log_file_size(1 << 20);
    options.set_max_manifest_file_size(4 << 20);
    options.set_stats_dump_period_sec(0);
    Ok(options)
}
