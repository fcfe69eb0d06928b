//! Lending part of the chip to write steps, and giving it back as it was.

mod custody;
mod pattern;
pub mod state;
mod wear;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub use custody::Custody;
pub use wear::Permit;

use crate::eeprom::Part;
use wear::Wear;

/// What the writing tasks share.
pub struct Scratch {
    pub wear: Wear,
    key: u64,
    /// Writes so far to each start address, so that each differs from the one before.
    turns: BTreeMap<u32, AtomicU32>,
}

impl Scratch {
    pub fn next_pattern(&self, range: &Range<u32>, bytes: &mut Vec<u8>) {
        let turn = self.turns[&range.start].fetch_add(1, Relaxed);
        bytes.clear();
        bytes.extend(range.clone().map(|address| pattern::byte(self.key, address, turn)));
    }
}

/// The first address of every page that the ranges touch.
pub fn pages(part: Part, ranges: &[Range<u32>]) -> BTreeSet<u32> {
    ranges
        .iter()
        .flat_map(|range| (part.page_of(range.start)..range.end).step_by(part.page_size() as usize))
        .collect()
}
