//! `explain`.

use super::output::print;
use crate::explain::explain;
use crate::failure::Result;
use crate::locks::LockKind;
use crate::report;

#[derive(clap::Args)]
pub struct Args {
    /// Show this lock's schedules, rather than a table of the six rungs
    #[arg(ignore_case = true)]
    lock: Option<LockKind>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn execute(self) -> Result<()> {
        let explanation =
            explain(if self.lock.is_some() { self.lock.as_slice() } else { &LockKind::RUNGS })?;
        print(if self.json {
            report::json(&explanation)
        } else {
            report::explain::text(&explanation, self.lock.is_some())
        })
    }
}
