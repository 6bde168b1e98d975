//! What a piece of code or a process costs: system calls, memory and CPU time.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{fs, thread};

use crate::eventually;

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
    static HELD: Cell<isize> = const { Cell::new(0) };
    static SYSTEM_CALLS: AtomicU64 = const { AtomicU64::new(0) };
}

struct Counting;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        HELD.set(HELD.get() + layout.size() as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    /// Without this, each large buffer would be written to, and so be resident from the start.
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        HELD.set(HELD.get() + layout.size() as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - layout.size() as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The bytes that this thread has allocated, less those that it has freed.
pub fn held() -> isize {
    HELD.get()
}

/// The resident memory of a process, in bytes.
pub fn resident(pid: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() * 1024
}

/// The CPU time of all threads of a process.
pub fn cpu_time(pid: u32) -> Duration {
    let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(pid as i32));
    clock.unwrap().now().unwrap().into()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cost {
    pub system_calls: u64,
    pub allocations: u64,
}

impl Cost {
    fn of(work: impl FnOnce()) -> Self {
        let read = || (SYSTEM_CALLS.with(|count| count.load(Relaxed)), ALLOCATIONS.get());
        let before = read();
        work();
        let after = read();
        Self { system_calls: after.0 - before.0, allocations: after.1 - before.1 }
    }
}

/// Runs `work` once to set its thread up, and again while seccomp traps every system call.
pub fn measure(work: impl Fn() + Sync) -> Cost {
    let work: &(dyn Fn() + Sync) = &work;
    // SAFETY: the thread is done with `work` before it publishes the result that is awaited below.
    let work: &'static (dyn Fn() + Sync) = unsafe { std::mem::transmute(work) };
    let result = Arc::new(OnceLock::new());
    let published = result.clone();
    thread::spawn(move || {
        work();
        trap_system_calls();
        let control = Cost::of(|| drop(black_box(Box::new(nix::unistd::getuid()))));
        let _ = published.set((control, Cost::of(work)));
        // SAFETY: the usual way out of a thread makes other system calls. This one leaks its stack.
        unsafe { libc::syscall(libc::SYS_exit, 0) };
    });
    eventually("the measurement ends", || result.get().is_some());
    let (control, cost) = *result.wait();
    assert_eq!(control, Cost { system_calls: 1, allocations: 1 }, "the counters do not work");
    cost
}

fn trap_system_calls() {
    extern "C" fn count(_: libc::c_int) {
        SYSTEM_CALLS.with(|count| count.fetch_add(1, Relaxed));
    }
    let step = |code: u32, k: u32, jt: u8| libc::sock_filter { code: code as u16, jt, jf: 0, k };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, libc::SYS_rt_sigreturn as u32, 2),
        step(libc::BPF_JMP | libc::BPF_JEQ, libc::SYS_exit as u32, 1),
        step(libc::BPF_RET, libc::SECCOMP_RET_TRAP, 0),
        step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // SAFETY: the handler only adds to an atomic, and the filter outlives the call.
    unsafe {
        libc::signal(libc::SIGSYS, count as extern "C" fn(_) as libc::sighandler_t);
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        assert_eq!(
            libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program),
            0
        );
    }
}
