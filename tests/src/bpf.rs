//! The `bpf(2)` commands that only tests need.

use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::{io, mem};

use aya_obj::generated::bpf_cmd::*;
use aya_obj::generated::{bpf_attach_type, bpf_attr, bpf_cmd, bpf_prog_type};

use crate::Host;

pub const XDP_PASS: u32 = 2;

fn bpf(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> io::Result<(i32, bpf_attr)> {
    // SAFETY: all zeros is a valid attribute, and each caller below sets pointers to live buffers.
    unsafe {
        let mut attr: bpf_attr = mem::zeroed();
        fill(&mut attr);
        match libc::syscall(libc::SYS_bpf, command as u32, &raw mut attr, size_of::<bpf_attr>()) {
            ..0 => Err(io::Error::last_os_error()),
            result => Ok((result as i32, attr)),
        }
    }
}

fn open(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> OwnedFd {
    // SAFETY: the command has returned a new descriptor.
    unsafe { OwnedFd::from_raw_fd(bpf(command, fill).unwrap().0) }
}

pub fn program_by_id(id: u32) -> OwnedFd {
    open(BPF_PROG_GET_FD_BY_ID, |attr| attr.__bindgen_anon_6.__bindgen_anon_1.prog_id = id)
}

pub fn exists(id: u32) -> bool {
    let found =
        bpf(BPF_PROG_GET_NEXT_ID, |attr| attr.__bindgen_anon_6.__bindgen_anon_1.start_id = id - 1);
    // SAFETY: this is the member that the command fills in.
    found.is_ok_and(|(_, attr)| unsafe { attr.__bindgen_anon_6.next_id } == id)
}

/// Has the kernel time all programs, for as long as the result is held.
pub fn enable_statistics() -> OwnedFd {
    open(BPF_ENABLE_STATS, |_| ())
}

/// How often a program has run while that was on, and for how long in all.
pub fn statistics(id: u32) -> (u64, std::time::Duration) {
    let info = info(id);
    (info.run_count(), info.run_time())
}

pub fn info(id: u32) -> aya::programs::ProgramInfo {
    aya::programs::loaded_programs().flatten().find(|info| info.id() == id).unwrap()
}

/// Runs `program` on `frame`, and returns the verdict with the frame as the program left it.
pub fn test_run(program: BorrowedFd<'_>, frame: &[u8]) -> (u32, Vec<u8>) {
    let mut out = vec![0; frame.len() + 256];
    let (_, attr) = bpf(BPF_PROG_TEST_RUN, |attr| {
        attr.test.prog_fd = program.as_raw_fd() as u32;
        (attr.test.data_in, attr.test.data_size_in) = (frame.as_ptr() as u64, frame.len() as u32);
        (attr.test.data_out, attr.test.data_size_out) = (out.as_mut_ptr() as u64, out.len() as u32);
    })
    .unwrap();
    // SAFETY: this is the member that the command fills in.
    let test = unsafe { attr.test };
    out.truncate(test.data_size_out as usize);
    (test.retval, out)
}

/// The kernel runs no test on a program that is bound to a device.
pub fn is_device_bound(program: &OwnedFd) -> bool {
    let frame = [0_u8; 64];
    let result = bpf(BPF_PROG_TEST_RUN, |attr| {
        attr.test.prog_fd = program.as_raw_fd() as u32;
        (attr.test.data_in, attr.test.data_size_in) = (frame.as_ptr() as u64, frame.len() as u32);
    });
    result.is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL))
}

/// Nanoseconds for each of `repeat` runs of `program` on `frame`, by the kernel's clock.
pub fn time(program: &OwnedFd, frame: &[u8], repeat: u32) -> u32 {
    let (_, attr) = bpf(BPF_PROG_TEST_RUN, |attr| {
        (attr.test.prog_fd, attr.test.repeat) = (program.as_raw_fd() as u32, repeat);
        (attr.test.data_in, attr.test.data_size_in) = (frame.as_ptr() as u64, frame.len() as u32);
    })
    .unwrap();
    // SAFETY: this is the member that the command fills in.
    unsafe { attr.test.duration }
}

/// Loads a program named "passer" that passes, and before that may read the clock.
pub fn passer(reads_clock: bool) -> OwnedFd {
    // call bpf_ktime_get_ns; r0 = XDP_PASS; exit
    let all: [u64; 3] = [0x85 | (5 << 32), 0xb7 | (u64::from(XDP_PASS) << 32), 0x95];
    let instructions = &all[usize::from(!reads_clock)..];
    open(BPF_PROG_LOAD, |attr| {
        // SAFETY: the member is all zeros.
        let attr = unsafe { &mut attr.__bindgen_anon_3 };
        attr.prog_type = bpf_prog_type::BPF_PROG_TYPE_XDP as u32;
        (attr.insns, attr.insn_cnt) = (instructions.as_ptr() as u64, instructions.len() as u32);
        attr.license = c"MIT".as_ptr() as u64;
        attr.prog_name.iter_mut().zip(b"passer").for_each(|(to, &from)| *to = from as _);
    })
}

/// Attaches a program that only passes, for as long as the link is held.
pub fn attach_passer(host: &Host, device: &str) -> OwnedFd {
    attach(&passer(false), host, device)
}

pub fn attach(program: &OwnedFd, host: &Host, device: &str) -> OwnedFd {
    let attach = || {
        let index = nix::net::if_::if_nametoindex(device)?;
        Ok(open(BPF_LINK_CREATE, |attr| {
            attr.link_create.__bindgen_anon_1.prog_fd = program.as_raw_fd() as u32;
            attr.link_create.__bindgen_anon_2.target_ifindex = index;
            attr.link_create.attach_type = bpf_attach_type::BPF_XDP as u32;
        }))
    };
    host.namespace.enter(attach).unwrap()
}

/// Tries to overwrite the first element of an array.
pub fn overwrite(map: BorrowedFd<'_>) -> io::Result<()> {
    let (key, value) = (0_u32, vec![0_u8; 1 << 16]);
    let result = bpf(BPF_MAP_UPDATE_ELEM, |attr| {
        attr.__bindgen_anon_2.map_fd = map.as_raw_fd() as u32;
        attr.__bindgen_anon_2.key = &raw const key as u64;
        attr.__bindgen_anon_2.__bindgen_anon_1.value = value.as_ptr() as u64;
    });
    result.map(drop)
}
