//! Keeps the CPUs from halting. A virtual one can take milliseconds to wake, and the link would then
//! stand idle for want of the emulation.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

pub(super) fn during(work: impl FnOnce()) {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                let lowest = libc::sched_param { sched_priority: 0 };
                // SAFETY: the parameter outlives the call, which is about this thread alone.
                assert_eq!(unsafe { libc::sched_setscheduler(0, libc::SCHED_IDLE, &lowest) }, 0);
                while !is_done.load(Relaxed) {
                    thread::yield_now();
                }
            });
        }
        let _done = Done(&is_done);
        work();
    });
}
