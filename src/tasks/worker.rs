//! The task loop. It neither logs nor prints: it only counts.

use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::time::Duration;

use super::counters::{Counters, Phase};
use super::crew::Shared;
use super::plan::Step;
use super::scheduler::{Core, Preempter};
use super::scratch::Permit;
use super::transaction::Access;
use crate::bus::watch::Sender;
use crate::locks::{Lock, Turn};

/// Runs one task until the run stops.
pub fn run(shared: &Shared, index: usize) {
    let (plan, counters) = (&shared.plan, &shared.counters[index]);
    let [in_lock, on_bus] = [0, 1].map(|stream| Preempter::new(plan.preempt, 2 * index + stream));
    let chip = shared.bus.chip_for(Sender(index), plan.framing, move || on_bus.maybe_yield());
    let (core, access) =
        (Core::new(shared, counters, in_lock), Access::new(shared, counters, chip));
    let mut task = Task { shared, counters, core, access };

    for step in plan.tasks[index].steps.iter().cycle() {
        if shared.is_stopping() {
            break;
        }
        match step {
            Step::Work(time) => task.core.work(*time),
            Step::Sleep(time) => task.core.sleep(*time),
            Step::Read(range) => _ = task.under_lock(|_, access| access.read(range)),
            Step::Write(range) => task.write(range),
            Step::HoldBusy(time) => {
                task.under_lock(|core, _| {
                    core.work(*time);
                    true
                });
            }
            #[cfg(test)]
            Step::HoldAndPanic => {
                _ = task.under_lock(|_, _| panic::resume_unwind(Box::new("on purpose")))
            }
            #[cfg(test)]
            Step::HoldAndHang => {
                _ = task.under_lock(|_, _| {
                    loop {
                        std::thread::park()
                    }
                })
            }
        }
        counters.heartbeats.add(1_u64);
    }
}

struct Task<'a, P> {
    shared: &'a Shared,
    counters: &'a Counters,
    core: Core<'a>,
    access: Access<'a, P>,
}

impl<'a, P: FnMut()> Task<'a, P> {
    fn write(&mut self, range: &Range<u32>) {
        let Some(scratch) = &self.shared.scratch else { return };
        match scratch.wear.spend(range) {
            Permit::Granted => {
                if !self.under_lock(|_, access| access.write(range, scratch)) {
                    scratch.wear.refund(range);
                }
            }
            // In the write's place, or a task that only writes would now spin.
            Permit::Denied => self.core.sleep(self.shared.bus.spec.part.write_cycle()),
        }
    }

    /// One transaction. `section` says whether it finished; this returns whether it began.
    fn under_lock(&mut self, section: impl FnOnce(&Core, &mut Access<'a, P>) -> bool) -> bool {
        let Self { shared, counters, core, access } = self;
        let asked = shared.now();
        let end_wait = || {
            counters.waits.record(shared.now() - asked);
            core.end_wait();
        };

        let mut outcome = None;
        let turn = shared.lock.hold(core, || {
            end_wait();
            if shared.is_stopping() {
                return;
            }
            counters.set_phase(Phase::Holding);
            // Caught so that the lock is released and the other tasks can stop.
            outcome = Some(panic::catch_unwind(AssertUnwindSafe(|| {
                access.begin();
                let finished = section(core, access);
                core.sleep(shared.plan.hold);
                access.end();
                if finished {
                    count_transaction(counters, shared.now());
                }
            })));
            counters.set_phase(Phase::Outside);
        });

        match turn {
            Turn::Ran => {}
            Turn::Skipped => counters.skipped.add(1_u64),
            Turn::Abandoned => end_wait(),
        }
        outcome.transpose().unwrap_or_else(|panic| panic::resume_unwind(panic)).is_some()
    }
}

fn count_transaction(counters: &Counters, now: Duration) {
    counters.transactions.add(1_u64);
    counters.longest_gap.raise_to(now - counters.last_finish.get());
    counters.last_finish.set(now);
}
