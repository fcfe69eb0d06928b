//! One configuration's run, from opening the device to leaving the chip as it was found.

use std::path::PathBuf;
use std::sync::Arc;

use log::{info, warn};

use super::status::Live;
use crate::bus::Clock;
use crate::bus::device::DeviceSpec;
use crate::bus::shared::{Bus, Framing};
use crate::eeprom::geometry::address_width_hint;
use crate::failure::{Failure, Result};
use crate::locks::LockKind;
use crate::tasks::baseline::{Baseline, greet};
use crate::tasks::crew::Crew;
use crate::tasks::plan::Plan;
use crate::tasks::scratch::Custody;
use crate::tasks::system::SystemInfo;
use crate::{files, units};

/// A checked configuration.
#[derive(Clone, Debug, PartialEq)]
pub struct Job {
    pub device: DeviceSpec,
    pub plan: Plan,
    pub state_dir: Option<PathBuf>,
    pub trace: Option<PathBuf>,
}

pub(super) struct Session {
    pub job: Job,
    pub live: Arc<Live>,
    crew: Crew,
    custody: Custody,
    told_of_budget: bool,
}

impl Session {
    pub fn start(job: Job) -> Result<Self> {
        let bus = Bus::open(&job.device, Clock::real())?;
        let mut custody = Custody::open(job.state_dir.as_deref(), &job.device)?;
        let mut chip = bus.chip(Framing::Message);
        greet(&mut chip).map_err(|failure| custody.still_saved(failure))?;

        let mut notes = Vec::new();
        let mut tell = |note: String| {
            warn!("{note}");
            notes.push(note);
        };
        custody.recover(&mut chip)?.into_iter().for_each(&mut tell);
        let baseline = Baseline::read(&mut chip, &job.plan.reads())?;
        let wrong_part = address_width_hint(&mut chip).unwrap_or_default();
        baseline.warning.clone().into_iter().chain(wrong_part).for_each(&mut tell);

        let written = job.plan.written();
        let policy = job.plan.writes.as_ref().filter(|_| !written.is_empty());
        if policy.is_some() && job.plan.lock.is_broken() && job.plan.framing == Framing::Stepwise {
            tell("torn writes can hit any address of the simulated chip, and only the scratch bytes are put back".into());
        }
        let scratch = policy.map(|policy| custody.lend(&mut chip, policy, &written)).transpose()?;

        if job.trace.is_some() {
            bus.start_trace();
        }
        let crew = match Crew::start(job.plan.clone(), bus, baseline, scratch) {
            Ok(crew) => crew,
            Err(failure) => return custody.give_back(&mut chip).and(Err(failure)),
        };
        if let Some(refusal) = &crew.refusal {
            warn!("running as ordinary threads. {refusal}");
        }
        info!(
            "{} started under lock {}: {}",
            units::count(job.plan.tasks.len(), "task"),
            job.plan.lock,
            job.device.info()
        );

        let system = SystemInfo::read(job.plan.tasks[0].cpu);
        let live = Arc::new(Live {
            shared: Arc::clone(&crew.shared),
            system,
            memory_locked: crew.memory_locked,
            notes,
        });
        Ok(Self { job, live, crew, custody, told_of_budget: false })
    }

    /// The work that tasks must not do themselves. Call it every few milliseconds.
    pub fn tend(&mut self) {
        if let Err(failure) = self.custody.renew_credit() {
            self.crew.shared.fail(failure);
        }
        let wear = self.crew.shared.scratch.as_ref().map(|scratch| scratch.wear.report());
        if let Some(wear) = wear.filter(|wear| wear.spent && !self.told_of_budget) {
            warn!("{}", wear.spent_note());
            self.told_of_budget = true;
        }
    }

    /// Stops the tasks, puts the scratch bytes back and writes the trace. Every step is tried.
    pub fn stop(&mut self) -> Result<()> {
        let stopped = self.crew.stop();
        let bus = &self.crew.shared.bus;
        let trace = bus.take_trace();
        let left_as_found = if self.crew.has_stopped() {
            let mut chip = bus.chip(Framing::Message);
            // Raises chip select if a task could not, and notices a chip that has gone.
            self.custody.give_back(&mut chip).and_then(|()| greet(&mut chip))
        } else {
            Ok(())
        };
        let traced = trace.zip(self.job.trace.as_ref()).map_or(Ok(()), |(trace, path)| {
            let names: Vec<_> = self.job.plan.tasks.iter().map(|task| task.name.clone()).collect();
            let vcd =
                trace.to_vcd(&self.job.device.info(), &names, self.job.plan.lock != LockKind::None);
            files::replace(path, &vcd.map_err(Failure::refused)?)
        });
        stopped.map_err(|failure| self.custody.still_saved(failure)).and(left_as_found).and(traced)
    }
}
