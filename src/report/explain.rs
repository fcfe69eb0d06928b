//! `explain` as text.

use super::text::{paragraph, table};
use crate::explain::story::{Story, StoryStep};
use crate::explain::{Explanation, Verdict};
use crate::units::{count, hex_bytes};

/// The table alone, or with each lock's schedules.
pub fn text(explanation: &Explanation, with_schedules: bool) -> String {
    let yes_no = |is: bool| if is { "yes" } else { "no" }.to_owned();
    let mut blocks = vec![table::<&Verdict>(
        5,
        &[
            ("lock", &|verdict| verdict.lock.to_string()),
            ("can tear", &|verdict| yes_no(verdict.can_tear)),
            ("can skip", &|verdict| yes_no(verdict.can_skip)),
            ("busy-waits", &|verdict| yes_no(verdict.busy_waits)),
            ("hangs on re-entry", &|verdict| yes_no(verdict.hangs_on_reentry)),
            ("schedules searched", &|verdict| verdict.schedules.to_string()),
        ],
        &explanation.locks,
    )];
    if with_schedules {
        blocks.extend(explanation.locks.iter().flat_map(schedules));
    } else {
        blocks.push("For a lock's failing schedule, name it: eeprom-mutex explain flag\n".into());
    }
    blocks.push(paragraph("", explanation.bounds));
    blocks.join("\n")
}

fn schedules(verdict: &Verdict) -> Vec<String> {
    let simplest = |lead: String, story: &Story| {
        format!(
            "{lead} The simplest has {}:\n\n{}",
            count(story.preemptions, "preemption"),
            columns(story)
        )
    };
    let mut blocks = vec![match (&verdict.counterexample, &verdict.waiting_example) {
        (Some(story), _) if verdict.can_tear => simplest(
            format!(
                "{} of {} schedules tear a read.",
                verdict.tearing_schedules, verdict.schedules
            ),
            story,
        ),
        (Some(story), _) => simplest(
            format!(
                "{} of {} schedules skip a read.",
                verdict.skipping_schedules, verdict.schedules
            ),
            story,
        ),
        (None, Some(story)) => {
            simplest("No schedule tears or skips a read. In some, a task waits.".into(), story)
        }
        (None, None) => "No schedule tears or skips a read.\n".into(),
    }];
    if verdict.hangs_on_reentry {
        blocks.push(format!("T1 alone, locking twice:\n\n{}", columns(&verdict.reentry)));
    }
    blocks
}

fn columns(story: &Story) -> String {
    let said_by = |task: &str, step: &StoryStep| {
        if step.task == task { step.text.clone() } else { String::new() }
    };
    table::<&StoryStep>(
        4,
        &[
            ("MOSI", &|step| hex_bytes(step.mosi.as_slice())),
            ("MISO", &|step| hex_bytes(step.miso.as_slice())),
            ("T1", &|step| said_by("T1", step)),
            ("T2", &|step| said_by("T2", step)),
        ],
        &story.steps,
    )
}
