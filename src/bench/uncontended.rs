//! The cost of a lock and an unlock that nobody disputes.

use std::hint::black_box;
use std::ops::ControlFlow;
use std::time::Duration;

use super::Settings;
use crate::failure::Result;
use crate::locks::{Lock, LockKind, Scheduler, WithLock};
use crate::signals::Caught;
use crate::tasks::realtime;
use crate::tasks::thread_cpu_time;

/// Locks between two readings of the clock.
const BATCH: u64 = 50_000;

/// Adds nothing to a lock's own code: a blocking lock gets its plain `lock` call.
struct Bare;

impl Scheduler for Bare {
    #[inline]
    fn preemption_point(&self) {}

    #[inline]
    fn spin(&self) -> ControlFlow<()> {
        ControlFlow::Continue(())
    }

    #[inline]
    fn take<G>(&self, _: impl Fn() -> Option<G>, block: impl FnOnce() -> G) -> Option<G> {
        Some(block())
    }
}

struct TimedLoop<'a> {
    duration: Duration,
    stop: &'a Caught,
}

impl WithLock for TimedLoop<'_> {
    type Output = (Duration, u64);

    /// On the thread's CPU clock, which stands still while the thread is throttled.
    #[inline(never)]
    fn call(self, lock: &impl Lock) -> Self::Output {
        let (start, mut locks) = (thread_cpu_time(), 0);
        loop {
            for _ in 0..BATCH {
                lock.hold(&Bare, || black_box(()));
            }
            locks += BATCH;
            let used = thread_cpu_time() - start;
            if used >= self.duration || self.stop.has_arrived() {
                return (used, locks);
            }
        }
    }
}

/// Returns the CPU time used and the locks taken in it.
pub(super) fn measure(
    lock: LockKind,
    duration: Duration,
    settings: &Settings,
    stop: &Caught,
) -> Result<(Duration, u64)> {
    let lock = lock.build()?;
    let timed = || lock.with(TimedLoop { duration, stop });
    realtime::run_on(settings.cpu, settings.priority, settings.realtime, timed)
        .map(|(measured, _)| measured)
}
