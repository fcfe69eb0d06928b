//! Runs two real threads one at a time, switching only where a script says.

use std::ops::ControlFlow;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use crate::bus::sim::chip::Role;
use crate::locks::Scheduler;

/// Something that a task did, or had done to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    FindsFree,
    Enters,
    /// `index` is the byte's place in the sender's command.
    Sends {
        index: usize,
        mosi: u8,
        miso: u8,
        role: Role,
    },
    Reads {
        value: u8,
        expected: u8,
        torn: bool,
    },
    Leaves,
    Skips,
    Spins,
    Blocks,
    Preempted,
    Hangs,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Ready,
    /// Spinning again would change nothing until the other task has moved.
    Spinning,
    /// Until the other task releases, which is the last thing that it does.
    Blocked,
    Done,
}

/// One finished schedule.
#[derive(Clone, Debug, Default)]
pub struct Schedule {
    /// The task that ran next, wherever both could have.
    pub choices: Vec<usize>,
    pub events: Vec<(usize, Event)>,
}

impl Schedule {
    pub fn count(&self, matches: impl Fn(&Event) -> bool) -> usize {
        self.events.iter().filter(|(_, event)| matches(event)).count()
    }
}

struct State {
    /// `None` once nobody can move.
    running: Option<usize>,
    standing: [Standing; 2],
    script: std::vec::IntoIter<usize>,
    schedule: Schedule,
}

impl State {
    fn choose(&mut self) {
        self.running = match self.standing.map(|standing| standing == Standing::Ready) {
            [true, true] => {
                let choice = self.script.next().unwrap_or(0);
                self.schedule.choices.push(choice);
                Some(choice)
            }
            ready => ready.iter().position(|ready| *ready),
        };
    }
}

pub struct Stage {
    state: Mutex<State>,
    changed: Condvar,
}

impl Stage {
    /// Follows `script` where both tasks could run, and picks T1 beyond its end.
    pub fn play(
        script: Vec<usize>,
        tasks: usize,
        body: impl Fn(Actor) + Sync,
    ) -> std::io::Result<Schedule> {
        let standing =
            [0, 1].map(|task| if task < tasks { Standing::Ready } else { Standing::Done });
        let state = State {
            running: None,
            standing,
            script: script.into_iter(),
            schedule: Schedule::default(),
        };
        let stage = Self { state: Mutex::new(state), changed: Condvar::new() };
        std::thread::scope(|scope| {
            // Held until both exist. If one cannot, the other finds nobody running and leaves.
            let mut state = stage.state();
            for task in 0..tasks {
                let (actor, body) = (Actor { stage: &stage, task }, &body);
                std::thread::Builder::new().spawn_scoped(scope, move || {
                    if actor.await_turn(actor.stage.state()).is_continue() {
                        body(actor);
                        let _ = actor.give_way(Standing::Done);
                    }
                })?;
            }
            state.choose();
            Ok(())
        })
        .map(|()| std::mem::take(&mut stage.state().schedule))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One task's scheduler.
#[derive(Clone, Copy)]
pub struct Actor<'a> {
    stage: &'a Stage,
    pub task: usize,
}

impl Actor<'_> {
    pub fn note(&self, event: Event) {
        self.stage.state().schedule.events.push((self.task, event));
    }

    /// A marked point: either task may run next.
    pub fn pause(&self) {
        let _ = self.give_way(Standing::Ready);
    }

    /// Lets the script choose who runs. Breaks if this task can never run again.
    fn give_way(&self, standing: Standing) -> ControlFlow<()> {
        let (mut state, other) = (self.stage.state(), 1 - self.task);
        state.standing[self.task] = standing;
        if let (Standing::Ready | Standing::Done, Standing::Spinning)
        | (Standing::Done, Standing::Blocked) = (standing, state.standing[other])
        {
            state.standing[other] = Standing::Ready;
        }
        state.choose();
        if standing == Standing::Ready && state.running == Some(other) {
            state.schedule.events.push((self.task, Event::Preempted));
        }
        self.stage.changed.notify_all();
        if standing == Standing::Done { ControlFlow::Break(()) } else { self.await_turn(state) }
    }

    fn await_turn(&self, state: MutexGuard<'_, State>) -> ControlFlow<()> {
        let others_turn =
            |state: &mut State| state.running.is_some_and(|running| running != self.task);
        let state = self
            .stage
            .changed
            .wait_while(state, others_turn)
            .unwrap_or_else(PoisonError::into_inner);
        state.running.map_or(ControlFlow::Break(()), |_| ControlFlow::Continue(()))
    }
}

impl Scheduler for Actor<'_> {
    fn preemption_point(&self) {
        self.note(Event::FindsFree);
        self.pause();
    }

    fn spin(&self) -> ControlFlow<()> {
        self.note(Event::Spins);
        self.give_way(Standing::Spinning)
    }

    fn take<G>(&self, attempt: impl Fn() -> Option<G>, _: impl FnOnce() -> G) -> Option<G> {
        loop {
            if let Some(taken) = attempt() {
                return Some(taken);
            }
            self.note(Event::Blocks);
            self.give_way(Standing::Blocked).continue_value()?;
        }
    }
}
