//! `bpf(2)`. aya cannot bind a program to a device, freeze a map or empty a slot in a map of maps,
//! and it attaches over netlink when a link fails, which would outlive the daemon.

use std::ffi::CString;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{io, mem, ptr};

use aya_obj::generated::bpf_attach_type::{BPF_TRACE_FENTRY, BPF_TRACE_RAW_TP, BPF_XDP};
use aya_obj::generated::bpf_cmd::*;
use aya_obj::generated::bpf_prog_type::{BPF_PROG_TYPE_TRACING, BPF_PROG_TYPE_XDP};
use aya_obj::generated::{
    BPF_F_XDP_DEV_BOUND_ONLY, BPF_F_XDP_HAS_FRAGS, bpf_attr, bpf_cmd, bpf_insn, bpf_link_info,
    bpf_link_type,
};

pub(crate) const XDP_PROGRAM: &str = "quicstamp";
pub(crate) const TRACE_PROGRAM: &str = "quicstamp_trace";

/// How often a program is loaded while signals keep coming.
const ATTEMPTS: usize = 5;

/// What a program is loaded for.
#[derive(Clone, Copy)]
pub(crate) enum Hook {
    /// It is bound to `device`, if there is one.
    Xdp { device: Option<u32>, multi_buffer: bool },
    /// By the id of its type in the kernel's BTF.
    Tracepoint(u32),
    /// The entry of one of the kernel's functions, by its id there.
    Entry(u32),
}

impl Hook {
    pub(crate) const fn program_name(self) -> &'static str {
        match self {
            Self::Xdp { .. } => XDP_PROGRAM,
            Self::Tracepoint(_) => TRACE_PROGRAM,
            Self::Entry(_) => "quicstamp_step",
        }
    }
}

/// Runs `command` on attributes that start as zeros.
///
/// # Safety
///
/// Each pointer that `fill` sets must be valid for what `command` does with it.
unsafe fn bpf(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> io::Result<i32> {
    // SAFETY: all zeros is valid for each member of the union.
    let mut attr: bpf_attr = unsafe { mem::zeroed() };
    fill(&mut attr);
    // SAFETY: the size is that of `attr`, and the caller vouches for the pointers in it.
    match unsafe {
        libc::syscall(libc::SYS_bpf, command as u32, &raw mut attr, size_of::<bpf_attr>())
    } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}

/// Like [`bpf`], for a command that returns a descriptor.
///
/// # Safety
///
/// As for [`bpf`].
unsafe fn bpf_open(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> io::Result<OwnedFd> {
    // SAFETY: the kernel has just made the descriptor, so nobody else owns it.
    unsafe { bpf(command, fill).map(|descriptor| OwnedFd::from_raw_fd(descriptor)) }
}

fn raw(descriptor: BorrowedFd<'_>) -> u32 {
    descriptor.as_raw_fd() as u32
}

/// If this fails, the error is the end of the verifier's log.
pub(crate) fn load_program(
    instructions: &[bpf_insn],
    license: &std::ffi::CStr,
    hook: Hook,
) -> Result<OwnedFd, String> {
    let load = |log: &mut [u8]| {
        // SAFETY: the instructions, the licence and the log are borrowed for the call.
        unsafe {
            bpf_open(BPF_PROG_LOAD, |attr| {
                let attr = &mut attr.__bindgen_anon_3;
                match hook {
                    Hook::Xdp { device, multi_buffer } => {
                        attr.prog_type = BPF_PROG_TYPE_XDP as u32;
                        attr.expected_attach_type = BPF_XDP as u32;
                        attr.prog_flags = device.map_or(0, |_| BPF_F_XDP_DEV_BOUND_ONLY)
                            | if multi_buffer { BPF_F_XDP_HAS_FRAGS } else { 0 };
                        attr.prog_ifindex = device.unwrap_or(0);
                    }
                    Hook::Tracepoint(id) => {
                        attr.prog_type = BPF_PROG_TYPE_TRACING as u32;
                        attr.expected_attach_type = BPF_TRACE_RAW_TP as u32;
                        attr.attach_btf_id = id;
                    }
                    Hook::Entry(id) => {
                        attr.prog_type = BPF_PROG_TYPE_TRACING as u32;
                        attr.expected_attach_type = BPF_TRACE_FENTRY as u32;
                        attr.attach_btf_id = id;
                    }
                }
                (attr.insns, attr.insn_cnt) =
                    (instructions.as_ptr() as u64, instructions.len() as u32);
                attr.license = license.as_ptr() as u64;
                attr.prog_name
                    .iter_mut()
                    .zip(hook.program_name().bytes())
                    .for_each(|(to, from)| *to = from as _);
                if !log.is_empty() {
                    (attr.log_level, attr.log_buf, attr.log_size) =
                        (1, log.as_mut_ptr() as u64, log.len() as u32);
                }
            })
        }
    };
    // The verifier gives up when a signal comes.
    let is_final = |result: &io::Result<_>| {
        !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    };
    let loaded =
        (1..ATTEMPTS).map(|_| load(&mut [])).find(is_final).unwrap_or_else(|| load(&mut []));
    loaded.map_err(|error| {
        let mut log = vec![0; 4 << 20];
        let _ = load(&mut log);
        let log = String::from_utf8_lossy(&log);
        // What follows the first NUL is left over from branches that passed.
        let log = log.split('\0').next().unwrap_or_default();
        log::debug!("the verifier says:\n{log}");
        // The last line only counts instructions.
        let reason = log.lines().rev().filter(|line| !line.is_empty()).nth(1).unwrap_or_default();
        format!("{error} {reason}").trim_end().into()
    })
}

/// `flags` choose XDP's mode.
pub(crate) fn create_link(program: BorrowedFd<'_>, device: u32, flags: u32) -> io::Result<OwnedFd> {
    // SAFETY: no pointer is set.
    unsafe {
        bpf_open(BPF_LINK_CREATE, |attr| {
            let attr = &mut attr.link_create;
            attr.__bindgen_anon_1.prog_fd = raw(program);
            attr.__bindgen_anon_2.target_ifindex = device;
            attr.attach_type = BPF_XDP as u32;
            attr.flags = flags;
        })
    }
}

/// Attaches a program to the tracepoint or function that it was loaded for, until the link's last reference goes.
pub(crate) fn open_tracepoint(program: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    // SAFETY: no pointer is set.
    unsafe { bpf_open(BPF_RAW_TRACEPOINT_OPEN, |attr| attr.raw_tracepoint.prog_fd = raw(program)) }
}

/// Swaps a link's program between two packets.
pub(crate) fn update_link(link: BorrowedFd<'_>, program: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: no pointer is set.
    let result = unsafe {
        bpf(BPF_LINK_UPDATE, |attr| {
            attr.link_update.link_fd = raw(link);
            attr.link_update.__bindgen_anon_1.new_prog_fd = raw(program);
        })
    };
    result.map(drop)
}

/// Detaches now. Closing the last reference to a link that was pinned does so only later.
pub(crate) fn detach_link(link: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: no pointer is set.
    unsafe { bpf(BPF_LINK_DETACH, |attr| attr.link_detach.link_fd = raw(link)) }.map(drop)
}

/// The id of a link's program, and the index of its device while it is an XDP link that has one.
pub(crate) fn link_info(link: BorrowedFd<'_>) -> io::Result<(u32, Option<u32>)> {
    // SAFETY: all zeros is a valid `bpf_link_info`, and holds no pointer for the kernel to follow.
    let mut info: bpf_link_info = unsafe { mem::zeroed() };
    // SAFETY: the pointer and the length describe `info`.
    unsafe {
        bpf(BPF_OBJ_GET_INFO_BY_FD, |attr| {
            attr.info.bpf_fd = raw(link);
            (attr.info.info, attr.info.info_len) =
                (&raw mut info as u64, size_of::<bpf_link_info>() as u32);
        })?;
    }
    let is_xdp = info.type_ == bpf_link_type::BPF_LINK_TYPE_XDP as u32;
    // SAFETY: any bits are a valid integer.
    let device = unsafe { info.__bindgen_anon_1.xdp.ifindex };
    Ok((info.prog_id, (is_xdp && device != 0).then_some(device)))
}

/// From now on only BPF programs can write to the map.
pub(crate) fn freeze_map(map: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: no pointer is set.
    unsafe { bpf(BPF_MAP_FREEZE, |attr| attr.__bindgen_anon_2.map_fd = raw(map)) }.map(drop)
}

/// Fills or empties a slot of an array of maps. It returns when no program can still see the old.
pub(crate) fn set_inner_map(
    outer: &aya::maps::MapData,
    index: u32,
    inner: Option<BorrowedFd<'_>>,
) -> io::Result<()> {
    let inner = inner.map(raw);
    let command = if inner.is_some() { BPF_MAP_UPDATE_ELEM } else { BPF_MAP_DELETE_ELEM };
    // SAFETY: an array of maps has four-byte keys and values.
    let result = unsafe {
        bpf(command, |attr| {
            let attr = &mut attr.__bindgen_anon_2;
            attr.map_fd = raw(outer.fd().as_fd());
            attr.key = &raw const index as u64;
            attr.__bindgen_anon_1.value = inner.as_ref().map_or(ptr::null(), ptr::from_ref) as u64;
        })
    };
    result.map(drop)
}

pub(crate) fn pin(object: BorrowedFd<'_>, path: &Path) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path is a C string that outlives the call.
    let result = unsafe {
        bpf(BPF_OBJ_PIN, |attr| {
            attr.__bindgen_anon_4.pathname = path.as_ptr() as u64;
            attr.__bindgen_anon_4.bpf_fd = raw(object);
        })
    };
    result.map(drop)
}

pub(crate) fn open_pin(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path is a C string that outlives the call.
    unsafe { bpf_open(BPF_OBJ_GET, |attr| attr.__bindgen_anon_4.pathname = path.as_ptr() as u64) }
}

/// A map for one program alone, or for none. It goes without BTF.
pub(crate) fn create_map(
    name: &str,
    [kind, key_size, value_size, max_entries, flags]: [u32; 5],
) -> Result<aya::maps::MapData, aya::maps::MapError> {
    let definition = aya_obj::Map::new_from_params(kind, key_size, value_size, max_entries, flags);
    aya::maps::MapData::create(definition, name, None)
}
