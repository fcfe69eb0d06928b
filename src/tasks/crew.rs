//! Starting the tasks' threads, watching them, and stopping them.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, RwLock, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::baseline::Baseline;
use super::counters::{Counters, Identity, Usage, Waits};
use super::plan::Plan;
use super::results::{Percentiles, TaskReport};
use super::scratch::Scratch;
use super::{realtime, worker};
use crate::bus::shared::Bus;
use crate::failure::{Failure, Result};
use crate::locks::AnyLock;

/// How long a task may take to notice a stop, beyond the wire time of its transaction.
const GRACE: Duration = Duration::from_millis(700);

/// What the tasks and their observers share.
pub struct Shared {
    pub plan: Plan,
    pub bus: Arc<Bus>,
    pub lock: AnyLock,
    pub counters: Vec<Counters>,
    pub scratch: Option<Arc<Scratch>>,
    pub(super) baseline: Baseline,
    /// Held by the starting thread until every task is set up.
    gate: RwLock<()>,
    started: OnceLock<Instant>,
    stopping: AtomicBool,
    stopped_after: OnceLock<Duration>,
    failure: OnceLock<Failure>,
}

impl Shared {
    /// The time since the tasks were let go.
    pub fn now(&self) -> Duration {
        self.started.get().map_or(Duration::ZERO, Instant::elapsed)
    }

    /// The length of the run, so far or in all.
    pub fn elapsed(&self) -> Duration {
        self.stopped_after.get().copied().unwrap_or_else(|| self.now())
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// Ends the run. The first failure is the one reported.
    pub fn fail(&self, failure: Failure) {
        let _ = self.failure.set(failure);
        self.stop();
    }

    fn stop(&self) {
        self.stopping.store(true, Relaxed);
        let _ = self.stopped_after.set(self.now());
    }

    /// Torn transactions, wrong reads and lost writes, over all tasks.
    pub fn bad_data(&self) -> [u64; 3] {
        self.counters.iter().fold([0; 3], |[torn, wrong, lost], task| {
            [torn + task.torn.get(), wrong + task.wrong.get(), lost + task.lost_writes.get()]
        })
    }

    /// The waits of the chosen tasks, taken together.
    pub fn waits(&self, of: std::ops::Range<usize>) -> Percentiles {
        Waits::percentiles(self.counters[of].iter().map(|counters| &counters.waits))
    }

    pub fn task_reports(&self) -> Vec<TaskReport> {
        (0..self.counters.len()).filter_map(|index| self.task_report(index)).collect()
    }

    fn task_report(&self, index: usize) -> Option<TaskReport> {
        let (task, counters) = (&self.plan.tasks[index], &self.counters[index]);
        // A starved task's longest gap is the one that has not ended.
        let open_gap = self.elapsed().saturating_sub(counters.last_finish.get());
        let gap = if task.takes_lock() {
            counters.longest_gap.get().max(open_gap)
        } else {
            Duration::ZERO
        };
        Some(TaskReport {
            name: task.name.clone(),
            placement: counters.identity.get()?.placement,
            transactions: counters.transactions.get(),
            skipped: counters.skipped.get(),
            torn: counters.torn.get(),
            wrong: counters.wrong.get(),
            writes: counters.writes.get(),
            lost_writes: counters.lost_writes.get(),
            reads_in_cycle: counters.reads_in_cycle.get(),
            blocked: counters.blocked.get(),
            bus_errors: counters.bus_errors.get(),
            cpu_s: counters.cpu_time().as_secs_f64(),
            cpu_waiting_s: counters.cpu_waiting.get().as_secs_f64(),
            context_switches: counters.usage.get().map(|usage| usage.context_switches),
            wait_us: self.waits(index..index + 1),
            longest_gap_ms: gap.as_nanos() as f64 / 1e6,
        })
    }
}

/// The running tasks.
pub struct Crew {
    pub shared: Arc<Shared>,
    /// Why the tasks are not under SCHED_RR, when it was tried and refused.
    pub refusal: Option<String>,
    pub memory_locked: bool,
    threads: Vec<JoinHandle<()>>,
}

impl Crew {
    /// Sets every task up, then lets them all go at once. The calling thread moves out of their way.
    pub fn start(
        plan: Plan,
        bus: Arc<Bus>,
        baseline: Baseline,
        scratch: Option<Arc<Scratch>>,
    ) -> Result<Self> {
        let lock = plan.lock.build()?;
        realtime::step_aside(&plan.tasks, plan.realtime);
        let shared = Arc::new(Shared {
            counters: plan.tasks.iter().map(|_| Counters::default()).collect(),
            plan,
            bus,
            lock,
            scratch,
            baseline,
            gate: RwLock::new(()),
            started: OnceLock::new(),
            stopping: AtomicBool::new(false),
            stopped_after: OnceLock::new(),
            failure: OnceLock::new(),
        });
        let mut crew = Self {
            shared: Arc::clone(&shared),
            refusal: None,
            memory_locked: false,
            threads: Vec::new(),
        };

        let gate = shared.gate.write();
        if let Err(failure) = (0..shared.counters.len()).try_for_each(|index| crew.spawn(index)) {
            shared.fail(failure.clone());
            drop(gate);
            return crew.stop().and(Err(failure));
        }
        crew.memory_locked = realtime::lock_memory();
        let _ = shared.started.set(Instant::now());
        Ok(crew)
    }

    fn spawn(&mut self, index: usize) -> Result<()> {
        let (ready, set_up) = mpsc::channel();
        let shared = Arc::clone(&self.shared);
        let builder = thread::Builder::new()
            .name(shared.plan.tasks[index].name.clone())
            .stack_size(realtime::STACK);
        let spawned = builder.spawn(move || {
            let (task, counters) = (&shared.plan.tasks[index], &shared.counters[index]);
            let entered = realtime::enter(task.cpu, task.priority, shared.plan.realtime);
            let _ = ready.send(entered.map(|(placement, refusal)| {
                let _ = counters.identity.set(Identity::of_this_thread(placement));
                refusal
            }));
            drop(shared.gate.read());
            if let Err(panic) =
                panic::catch_unwind(AssertUnwindSafe(|| worker::run(&shared, index)))
            {
                shared.fail(Failure::refused(format!(
                    "task {} panicked: {}; this is a bug",
                    task.name,
                    said(&*panic)
                )));
            }
            let _ = counters.usage.set(Usage::of_this_thread());
        });
        self.threads.push(spawned.map_err(realtime::no_thread)?);
        let refusal = set_up
            .recv()
            .map_err(|_| Failure::refused("a task died while setting up; this is a bug"))??;
        self.refusal = self.refusal.take().or(refusal);
        Ok(())
    }

    /// Stops the tasks, each after its transaction. One that does not stop is left behind.
    pub fn stop(&mut self) -> Result<()> {
        self.shared.stop();
        self.threads.iter().for_each(|thread| thread.thread().unpark());
        let deadline = Instant::now() + GRACE + self.shared.bus.spec.speed.wire_time(1024);
        while !self.has_stopped() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
        if let Some(stuck) = self.threads.iter().position(|thread| !thread.is_finished()) {
            let name = &self.shared.plan.tasks[stuck].name;
            self.shared.fail(Failure::refused(format!(
                "task {name} is stuck and was left behind; see `dmesg` for a hung SPI transfer, \
                 and check for a real-time process of higher priority on its core"
            )));
        } else {
            // Joined so that their share of the bus is dropped before anyone opens it again.
            self.threads.drain(..).for_each(|thread| _ = thread.join());
        }
        self.shared.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// Whether no task can touch the bus any more.
    pub fn has_stopped(&self) -> bool {
        self.threads.iter().all(JoinHandle::is_finished)
    }
}

fn said(panic: &(dyn Any + Send)) -> &str {
    panic
        .downcast_ref::<&str>()
        .copied()
        .or(panic.downcast_ref::<String>().map(String::as_str))
        .unwrap_or("no message")
}
