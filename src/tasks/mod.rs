//! The tasks: what they do, the threads that do it, and what is counted.

pub mod baseline;
mod check;
mod counters;
pub mod crew;
pub mod plan;
pub mod realtime;
pub mod results;
mod scheduler;
pub mod scratch;
pub mod system;
mod transaction;
mod worker;

pub use check::check_task_count;
pub use counters::{Phase, thread_cpu_time};

use crate::failure::Result;

/// Tries again, so that a passing bus error or a flipped bit does not stop a start or a restore.
fn persist<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    const TRIES: usize = 8;
    (1..TRIES).find_map(|_| attempt().ok()).map_or_else(attempt, Ok)
}

#[cfg(test)]
mod tests;
