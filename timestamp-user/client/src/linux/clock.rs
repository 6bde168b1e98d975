//! The kernel's clocks.

use std::{fs, io};

use rustix::time::{ClockId, clock_gettime};

pub(super) fn read_nanos(clock: ClockId) -> i64 {
    let time = clock_gettime(clock);
    nanos(time.tv_sec, time.tv_nsec)
}

/// Joins the fields of a `timespec`, whose widths depend on the target.
pub(super) fn nanos(seconds: impl Into<i64>, fraction: impl Into<i64>) -> i64 {
    seconds.into() * 1_000_000_000 + fraction.into()
}

/// How many nanoseconds this process's monotonic clock is ahead of the kernel's, which XDP reads.
pub fn namespace_offset() -> io::Result<i64> {
    let own = match fs::read_link("/proc/self/ns/time") {
        Ok(own) => own,
        // The kernel has no time namespaces.
        Err(error) if error.kind() == io::ErrorKind::NotFound && fs::exists("/proc/self/ns")? => {
            return Ok(0);
        }
        Err(error) => return Err(error),
    };
    // The file below describes the namespace of future children.
    if own != fs::read_link("/proc/self/ns/time_for_children")? {
        return Err(io::Error::other("the process has unshared it; register before that"));
    }
    let offsets = fs::read_to_string("/proc/self/timens_offsets")?;
    let parse = |line: &str| {
        let mut fields = line.strip_prefix("monotonic")?.split_whitespace().map(str::parse::<i64>);
        fields.next()?.ok()?.checked_mul(1_000_000_000)?.checked_add(fields.next()?.ok()?)
    };
    offsets.lines().find_map(parse).ok_or_else(|| io::ErrorKind::InvalidData.into())
}
