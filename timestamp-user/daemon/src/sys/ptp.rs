//! Reads a PTP hardware clock against the kernel's.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::{io, mem};

use libc::{ptp_clock_time, ptp_sys_offset, ptp_sys_offset_extended, ptp_sys_offset_precise};
use quicstamp_client::control::namespace_offset;
use rustix::time::{ClockId, clock_gettime};

use crate::hardware::Reading;

/// Of so many samples, the one that took least time counts.
pub(crate) const SAMPLES: usize = 5;

/// The ways to ask, best first.
#[derive(Clone, Copy, Debug)]
enum Method {
    /// The hardware latches both clocks at once.
    Precise,
    /// The driver reads the system's clock right around its register. It takes `CLOCK_MONOTONIC`
    /// from Linux 6.12 on.
    Extended(libc::clockid_t),
    /// The kernel reads the system's clock around the whole call into the driver.
    Basic,
}

pub(crate) struct Phc {
    device: File,
    method: Method,
    samples: usize,
    namespace_offset: i64,
}

impl Phc {
    pub(crate) fn open(path: &str, samples: usize) -> io::Result<Self> {
        let mut clock = Self {
            device: File::open(path)?,
            method: Method::Precise,
            samples,
            namespace_offset: namespace_offset()?,
        };
        for next in [
            Method::Extended(libc::CLOCK_MONOTONIC),
            Method::Extended(libc::CLOCK_REALTIME),
            Method::Basic,
        ] {
            if clock.read().is_err() {
                clock.method = next;
            }
        }
        clock.read().map(|_| clock)
    }

    pub(crate) fn read(&self) -> io::Result<Reading> {
        // SAFETY: each request goes with its own structure, of integers only.
        let reading = unsafe {
            match self.method {
                Method::Precise => {
                    let reply = self
                        .ask(libc::PTP_SYS_OFFSET_PRECISE, |_: &mut ptp_sys_offset_precise| {})?;
                    tightest([[reply.sys_realtime, reply.device, reply.sys_realtime]])
                }
                Method::Extended(clock) => {
                    let fill = |request: &mut ptp_sys_offset_extended| {
                        (request.n_samples, request.clockid) = (self.samples as _, clock)
                    };
                    tightest(
                        self.ask(libc::PTP_SYS_OFFSET_EXTENDED, fill)?
                            .ts
                            .into_iter()
                            .take(self.samples),
                    )
                }
                Method::Basic => {
                    let reply = self
                        .ask(libc::PTP_SYS_OFFSET, |request: &mut ptp_sys_offset| {
                            request.n_samples = self.samples as _
                        })?;
                    tightest(interleaved(&reply.ts).take(self.samples))
                }
            }
        };
        Ok(match self.method {
            Method::Extended(libc::CLOCK_MONOTONIC) => reading,
            _ => self.to_monotonic(reading),
        })
    }

    /// # Safety
    ///
    /// `T` must be the structure of `request`, and valid as all zeros.
    unsafe fn ask<T>(&self, request: libc::Ioctl, fill: impl FnOnce(&mut T)) -> io::Result<T> {
        // SAFETY: the caller vouches for both.
        unsafe {
            let mut data = mem::zeroed();
            fill(&mut data);
            match libc::ioctl(self.device.as_raw_fd(), request, &raw mut data) {
                0 => Ok(data),
                _ => Err(io::Error::last_os_error()),
            }
        }
    }

    /// Converts a reading against the wall clock. Should that be set meanwhile, the tracker sees a step.
    fn to_monotonic(&self, reading: Reading) -> Reading {
        let read = |clock| {
            let time = clock_gettime(clock);
            ptp_clock_time { sec: time.tv_sec, nsec: time.tv_nsec as u32, reserved: 0 }
        };
        let wall = tightest(
            [(); SAMPLES]
                .map(|()| [ClockId::Monotonic, ClockId::Realtime, ClockId::Monotonic].map(read)),
        );
        let kernel = reading
            .kernel
            .wrapping_sub(wall.nic)
            .wrapping_add(wall.kernel)
            .wrapping_add_signed(-self.namespace_offset);
        Reading {
            kernel,
            uncertainty: reading.uncertainty.saturating_add(wall.uncertainty),
            ..reading
        }
    }
}

/// `PTP_SYS_OFFSET` alternates system and device times, and begins and ends with the system's.
fn interleaved(times: &[ptp_clock_time]) -> impl Iterator<Item = [ptp_clock_time; 3]> {
    times.array_windows().step_by(2).copied()
}

/// Takes samples of the system's time, the other clock's, and the system's again.
fn tightest(samples: impl IntoIterator<Item = [ptp_clock_time; 3]>) -> Reading {
    let nanos = |time: ptp_clock_time| {
        (time.sec as u64).wrapping_mul(1_000_000_000).wrapping_add(time.nsec.into())
    };
    let readings = samples.into_iter().map(|sample| {
        let [before, nic, after] = sample.map(nanos);
        Reading { nic, kernel: before.midpoint(after), uncertainty: after.abs_diff(before) / 2 }
    });
    let none = Reading { nic: 0, kernel: 0, uncertainty: u64::MAX };
    readings.min_by_key(|reading| reading.uncertainty).unwrap_or(none)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_sample_counts() {
        let times = [0, 1000, 400, 1500, 500, 1700, 900, 2000, 1300, 2500, 1700, 0, 0, 0, 0];
        let reading = tightest(
            interleaved(&times.map(|nsec| ptp_clock_time { sec: 1, nsec, reserved: 0 }))
                .take(SAMPLES),
        );
        assert_eq!(
            (reading.nic, reading.kernel, reading.uncertainty),
            (1_000_001_500, 1_000_000_450, 50)
        );
    }

    #[test]
    fn wall_time_becomes_kernel_time() {
        let clock = Phc {
            device: File::open("/dev/null").unwrap(),
            method: Method::Basic,
            samples: SAMPLES,
            namespace_offset: -(1 << 40),
        };
        let monotonic = || quicstamp_client::Monotonic::now().as_nanos() + (1 << 40);
        let (before, wall, after) =
            (monotonic(), std::time::UNIX_EPOCH.elapsed().unwrap(), monotonic());
        let reading =
            clock.to_monotonic(Reading { nic: 1, kernel: wall.as_nanos() as u64, uncertainty: 0 });
        assert!(
            (before - reading.uncertainty..=after + reading.uncertainty).contains(&reading.kernel)
        );
        assert!(Phc::open("/dev/null", SAMPLES).is_err());
    }
}
