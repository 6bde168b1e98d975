//! Stands in for a kernel that lacks a socket option.

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, c_int, sock_filter, sock_fprog};

/// From now on, setting the option fails on this thread and those that it starts.
pub fn refuse_socket_option(level: c_int, name: c_int) {
    let statement = |code: u32, jf, k| sock_filter { code: code as u16, jt: 0, jf, k };
    let load = |offset| statement(BPF_LD | BPF_W | BPF_ABS, 0, offset);
    let skip_unless = |value, count| statement(BPF_JMP | BPF_JEQ, count, value);
    // The call's number, and the low halves of its second and third arguments.
    let mut filter = [
        load(0),
        skip_unless(libc::SYS_setsockopt as u32, 5),
        load(24),
        skip_unless(level as u32, 3),
        load(32),
        skip_unless(name as u32, 1),
        statement(BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::ENOPROTOOPT as u32),
        statement(BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // SAFETY: the program points at `filter`, which the kernel copies.
    let result = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) };
    assert_eq!(result, 0, "cannot install a seccomp filter, which needs root");
}
