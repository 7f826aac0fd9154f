//! The rest of fio's options, so that each is told from a typing mistake.

use super::numa;

/// They tune fio's own machinery or its output, and leave the I/O as it is.
const IGNORED: &str = "
    alloc-size allow_mounted_write bwavgtime clat_percentiles clocksource comm create_fsync
    create_on_open create_serialize disable_bw disable_bw_measurement disable_clat disable_lat
    disable_slat disk_util error_dump fadvise_hint fallocate fixedbufs flow_watermark force_async
    gtod_cpu gtod_reduce hipri hipri_percentage hugepage-size io_submit_mode iodepth_batch
    iodepth_batch_complete iodepth_batch_complete_max iodepth_batch_complete_min
    iodepth_batch_submit iomem iomem_align iopsavgtime job_start_clock_id lat_percentiles
    libaio_vectored log_compression_cpus log_entries max-jobs mem mem_align nonvectored
    random_generator registerfiles rwmixcycle significant_figures slat_percentiles softrandommap
    sqthread_poll sqthread_poll_cpu thread threads unique_filename unit_base userspace_reap
    verify_async verify_async_cpus verify_dump verify_fatal verify_header_seed verify_interval
    verify_state_load verify_state_save verify_write_sequence verifysort verifysort_nr";

/// Refused, unless set to the value after the `=`, at which they do nothing.
const REFUSED: &str = "
    atomic=0 block_error_percentiles=0 blocksize_unaligned=0 bs_is_seq_rand=0 bs_unaligned=0 cgroup
    cgroup_nodelete cgroup_weight cmdprio cmdprio_bssplit cmdprio_class cmdprio_hint
    cmdprio_percentage=0 cpumask create_only=0 dataplacement=none end_syncfs=0 exec_postrun
    exec_prerun experimental_verify=0 fdp=0 fdp_pli file_append=0 filename_format filetype gid
    ignore_zone_limits iodepth_low ioscheduler job_max_open_zones lockfile=none lockmem=0
    log_alternate_epoch=0 log_compression=0 log_hist_coarseness log_hist_msec=0 log_issue_time=0
    log_prio=0 log_store_compressed=0 log_unix_epoch=0 max_open_zones md_per_io_size=0 nice=0
    nowait=0 num_range=1 numa_mem_policy=default offset_align opendir openfiles=1 per_job_logs=1
    percentage_sequential=0 pre_read=0 prio prioclass priohint profile ramp_size=0
    rate_ignore_thinktime=0 read_beyond_wp read_iolog replay_no_stall replay_redirect
    rw_sequencer=sequential serialize_overlap=0 spr_cs=0 stats=1 sync_file_range thinkcycles=0
    thinktime_blocks_type thinktime_iotime thinktime_spin trim_backlog trim_backlog_batch
    trim_percentage=0 trim_verify_zero uid uncached=0 unified_rw_reporting=0 unlink_each_loop=0
    verify_backlog_batch verify_offset verify_pattern_interval=0 verify_policy write_barrier=0
    write_hint write_hist_log write_iolog zone_reset_frequency zone_reset_threshold zonecapacity";

/// Each refused name, with the value that is accepted if one is.
fn refused() -> impl Iterator<Item = (&'static str, &'static str)> {
    REFUSED.split_whitespace().map(|entry| entry.split_once('=').unwrap_or((entry, "")))
}

pub(crate) fn names() -> impl Iterator<Item = &'static str> {
    refused().map(|(name, _)| name).chain(IGNORED.split_whitespace())
}

/// Whether `key` leaves the result as it is, whatever its value.
pub(super) fn is_ignored(key: &str) -> bool {
    IGNORED.split_whitespace().any(|name| name == key)
        || (key == "numa_mem_policy" && numa::has_one_node())
}

pub(super) fn is_harmless(key: &str, value: &str) -> bool {
    is_ignored(key) || refused().any(|entry| entry == (key, value))
}
