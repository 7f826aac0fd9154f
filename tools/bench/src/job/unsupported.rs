//! The rest of fio's options, so that each is told from a typing mistake.

/// They tune fio's own machinery or its output, and leave the I/O as it is.
const HARMLESS: &str = "
    allow_file_create allow_mounted_write bwavgtime clat_percentiles clocksource create_fsync
    create_on_open create_serialize disable_bw disable_bw_measurement disable_clat disable_lat
    disable_slat disk_util error_dump fadvise_hint fallocate fixedbufs gtod_cpu gtod_reduce hipri
    hugepage-size invalidate iodepth_batch iodepth_batch_complete iodepth_batch_complete_max
    iodepth_batch_complete_min iodepth_batch_submit iomem iomem_align iopsavgtime lat_percentiles
    log_entries mem mem_align overwrite random_generator rate_cycle registerfiles
    significant_figures slat_percentiles softrandommap sqthread_poll thread unit_base
    userspace_reap verify_async verify_dump verify_fatal verify_interval verify_state_load
    verify_state_save";

/// Refused, unless set to the value after the `=`, at which they do nothing.
const REFUSED: &str = "
    atomic=0 blocksize_unaligned=0 bs_is_seq_rand=0 bs_unaligned=0 buffer_compress_chunk
    buffer_compress_percentage=0 buffer_pattern buffered=0 cgroup cpumask create_only=0 dedupe_mode
    dedupe_percentage=0 exec_postrun exec_prerun exit_what experimental_verify=0 file_append=0
    file_service_type filename_format fill_device=0 fill_fs=0 flow=0 flow_id gid ignore_error
    io_submit_mode=inline iodepth_low ioscheduler latency_percentile latency_target=0
    latency_window lockfile=none lockmem=0 log_compression=0 log_hist_msec=0 log_offset=0
    log_unix_epoch=0 max_latency=0 nice=0 nr_files=1 nrfiles=1 numa_cpu_nodes numa_mem_policy
    offset_align opendir openfiles=1 per_job_logs=1 percentage_sequential=0 pre_read=0 prio
    prioclass profile rate_iops_min=0 rate_min=0 ratemin=0 read_iolog rw_sequencer=sequential
    serialize_overlap=0 ss ss_dur ss_ramp stats=1 steadystate steadystate_duration
    steadystate_ramp_time sync_file_range thinktime_spin trim_backlog trim_percentage=0 uid
    unified_rw_reporting=0 unlink=0 verify_backlog_batch verify_offset verify_pattern wait_for
    write_barrier=0 write_hint write_hist_log write_iolog zonecapacity zonemode=none zonerange
    zonesize zoneskip";

/// Each name, with the value that is accepted if only one is.
fn entries() -> impl Iterator<Item = (&'static str, Option<&'static str>)> {
    let refused = REFUSED.split_whitespace().map(|e| e.split_once('=').unwrap_or((e, "")));
    let harmless = HARMLESS.split_whitespace().map(|name| (name, None));
    refused.map(|(name, idle)| (name, Some(idle))).chain(harmless)
}

pub(crate) fn names() -> impl Iterator<Item = &'static str> {
    entries().map(|(name, _)| name)
}

pub(super) fn is_harmless(key: &str, value: &str) -> bool {
    entries().any(|(name, idle)| name == key && idle.is_none_or(|idle| idle == value))
}
