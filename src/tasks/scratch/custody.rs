//! Saving the scratch bytes before the first write, and putting them back after the last.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use super::state::{self, Ledger, Saved, Segment};
use super::wear::Wear;
use super::{Scratch, pages, pattern};
use crate::bus::device::DeviceSpec;
use crate::bus::shared::Chip;
use crate::eeprom::hex;
use crate::eeprom::image::Image;
use crate::eeprom::programmer::Quiet;
use crate::failure::{Exit, Failure, Result};
use crate::files;
use crate::tasks::baseline::greet;
use crate::tasks::persist;
use crate::tasks::plan::WritePolicy;
use crate::units::count;

/// Of any part in the family.
const SMALLEST_PAGE: u32 = 16;

/// Answers for the user's bytes. Its holder must have the device open, which keeps others off
/// the state file too.
pub struct Custody {
    ledger: Ledger,
    scratch: Option<Arc<Scratch>>,
}

impl Custody {
    /// Reads the state file, and sends nothing to the chip.
    pub fn open(folder: Option<&Path>, device: &DeviceSpec) -> Result<Self> {
        Ok(Self { ledger: Ledger::open(folder, device)?, scratch: None })
    }

    /// Settles what a run that died left behind. Returns what the user should be told.
    pub fn recover(&mut self, chip: &mut Chip) -> Result<Vec<String>> {
        let mut notes = Vec::new();
        if let Some(saved) = self.ledger.state.saved.clone() {
            notes.push(
                self.recover_saved(chip, &saved).map_err(|failure| self.still_saved(failure))?,
            );
        }
        let folder = self.ledger.path.as_deref().and_then(Path::parent);
        notes.extend(folder.map(state::pending).into_iter().flatten().map(|other| {
            format!(
                "{} holds saved bytes of a {} on {}, another device or part; they were kept and not applied here",
                other.path.display(),
                other.part,
                other.device
            )
        }));
        Ok(notes)
    }

    fn recover_saved(&mut self, chip: &mut Chip, saved: &Saved) -> Result<String> {
        for segment in &saved.segments {
            let found = read(chip, segment.address..segment.address + segment.bytes.len() as u32)?;
            let is_ours = segment.written
                && pattern::could_leave(saved.key, segment.address, &segment.bytes, &found);
            if found != segment.bytes && !is_ours {
                return self.set_aside(saved, segment.address);
            }
        }
        let pages = self.put_back(chip, saved)?;
        Ok(format!(
            "the last writing run did not end cleanly; {} of scratch put back first",
            count(pages, "page")
        ))
    }

    /// Keeps the copy as a file that `write` takes, and stops answering for it.
    fn set_aside(&mut self, saved: &Saved, changed_at: u32) -> Result<String> {
        let kept = self
            .ledger
            .path
            .clone()
            .unwrap_or_default()
            .with_extension(format!("kept-{:016x}.hex", saved.key));
        files::replace(&kept, hex::render(&saved.image()).as_bytes())?;
        self.ledger.state.saved = None;
        self.ledger.save()?;
        Ok(format!(
            "the last writing run did not end cleanly, and the chip has changed since near {changed_at:#x} \
             (new data, another chip, or a power cut inside a write cycle), so nothing was put back. \
             The saved copy is kept; to apply it, use `eeprom-mutex write {}`",
            kept.display()
        ))
    }

    /// Saves the scratch bytes of every page that `written` touches. Tasks may write once it returns.
    pub fn lend(
        &mut self,
        chip: &mut Chip,
        policy: &WritePolicy,
        written: &[Range<u32>],
    ) -> Result<Arc<Scratch>> {
        let (part, pages) = (chip.part(), pages(chip.part(), written));
        let end = written.iter().map(|range| range.end).max().unwrap_or(0);
        persist(|| chip.check_writable(end))?;

        let edges: BTreeSet<u32> =
            written.iter().flat_map(|range| [range.start, range.end]).collect();
        let mut segments = Vec::new();
        for page in &pages {
            let (start, end) =
                (policy.scratch.start.max(*page), policy.scratch.end.min(page + part.page_size()));
            let mut bytes = read(chip, start..end)?.into_iter();
            let mut address = start;
            for next in edges.range(start + 1..end).copied().chain([end]) {
                let written = written.iter().any(|range| range.contains(&address));
                segments.push(Segment {
                    address,
                    bytes: bytes.by_ref().take((next - address) as usize).collect(),
                    written,
                });
                address = next;
            }
        }

        let key = fastrand::u64(..1 << 53);
        self.ledger.state.saved = Some(Saved::new(key, segments));
        self.ledger.save()?;
        let used = pages
            .iter()
            .map(|page| (*page, *self.ledger.state.wear.entry(*page).or_default()))
            .collect();
        let turns = written.iter().map(|range| (range.start, AtomicU32::new(0))).collect();
        let scratch = Arc::new(Scratch { wear: Wear::new(part, policy.budget, used), key, turns });
        self.scratch = Some(Arc::clone(&scratch));
        self.renew_credit()?;
        Ok(scratch)
    }

    /// Charges the state file for the next write cycles. Call it often while the tasks run.
    pub fn renew_credit(&mut self) -> Result<()> {
        let Some(scratch) = &self.scratch else { return Ok(()) };
        if let Some(charge) = scratch.wear.next_charge() {
            self.ledger.state.wear.extend(&charge);
            self.ledger.save()?;
            scratch.wear.grant(&charge);
        }
        Ok(())
    }

    /// Puts the bytes back once the tasks have stopped, and records the exact wear.
    pub fn give_back(&mut self, chip: &mut Chip) -> Result<()> {
        let (Some(scratch), Some(saved)) = (self.scratch.take(), self.ledger.state.saved.clone())
        else {
            return Ok(());
        };
        self.ledger.state.wear.extend(scratch.wear.used());
        let restored = self.put_back(chip, &saved);
        scratch.wear.settle(&self.ledger.state.wear);
        restored.map(drop).map_err(|failure| self.still_saved(failure))
    }

    /// Returns how many pages needed it.
    fn put_back(&mut self, chip: &mut Chip, saved: &Saved) -> Result<usize> {
        let part = chip.part();
        greet(chip)?;
        let mut changed = Vec::new();
        for page in
            saved.segments.chunk_by(|a, b| part.page_of(a.address) == part.page_of(b.address))
        {
            let (start, bytes): (_, Vec<_>) =
                (page[0].address, page.iter().flat_map(|segment| segment.bytes.clone()).collect());
            if read(chip, start..start + bytes.len() as u32)? != bytes {
                let cycles = self.ledger.state.wear.entry(part.page_of(start)).or_default();
                *cycles = cycles.saturating_add(1);
                changed.push(Image::contiguous(start, bytes));
            }
        }
        // A full disk must not keep the user's bytes off the chip; the last save will report it.
        let _ = self.ledger.save();
        for page in &changed {
            persist(|| restore(chip, page))?;
        }
        self.ledger.state.saved = None;
        self.ledger.save()?;
        Ok(changed.len())
    }

    /// Tells the user where their bytes are, when `failure` keeps them from being put back.
    pub fn still_saved(&self, failure: Failure) -> Failure {
        match (&self.ledger.path, &self.ledger.state.saved) {
            (Some(path), Some(_)) => failure.then(format!(
                "The scratch bytes are not back on the chip. They are safe in {}, and the next `run` puts them back.",
                path.display()
            )),
            _ => failure,
        }
    }
}

/// On a chip with smaller pages than the configured part's, a whole page wraps over itself and
/// fails to verify. Pieces that fit any part's page mend that.
fn restore(chip: &mut Chip, page: &Image) -> Result<()> {
    match chip.program(page, &mut Quiet) {
        Err(failure) if failure.exit == Exit::BadData => {
            let bytes: Vec<_> = page.bytes().collect();
            bytes.chunk_by(|a, b| a.0 / SMALLEST_PAGE == b.0 / SMALLEST_PAGE).try_for_each(
                |piece| {
                    chip.program(&Image::from_bytes(piece.iter().copied()), &mut Quiet).map(drop)
                },
            )
        }
        whole => whole.map(drop),
    }
}

fn read(chip: &mut Chip, range: Range<u32>) -> Result<Vec<u8>> {
    persist(|| chip.read_twice(range.clone(), &mut Quiet))
}
