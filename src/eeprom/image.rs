//! Chip contents, possibly with gaps, and the files that hold them.

use std::ops::Range;
use std::path::Path;

use super::{Part, hex};
use crate::failure::{Failure, Result};
use crate::files;

/// The largest part as UTF-16 Intel HEX with one byte a line takes 4 MiB.
const MAX_FILE: u64 = 8 * files::MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// The bytes themselves
    #[value(alias = "bin")]
    Raw,
    /// Intel HEX
    #[value(alias = "ihex")]
    Hex,
}

impl Format {
    pub fn from_extension(path: &Path) -> Self {
        let extension = path.extension().unwrap_or_default();
        let hex =
            ["hex", "ihex", "ihx", "eep"].iter().any(|hex| extension.eq_ignore_ascii_case(hex));
        if hex { Self::Hex } else { Self::Raw }
    }
}

/// Bytes at consecutive addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    pub address: u32,
    pub bytes: Vec<u8>,
}

impl Run {
    pub fn range(&self) -> Range<u32> {
        self.address..self.address + self.bytes.len() as u32
    }
}

/// Runs in address order, none overlapping.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Image {
    runs: Vec<Run>,
}

impl Image {
    pub fn contiguous(address: u32, bytes: Vec<u8>) -> Self {
        Self { runs: vec![Run { address, bytes }] }
    }

    /// Joins bytes that come in rising address order.
    pub fn from_bytes(bytes: impl IntoIterator<Item = (u32, u8)>) -> Self {
        let mut runs = Vec::<Run>::new();
        for (address, byte) in bytes {
            match runs.last_mut() {
                Some(run) if run.range().end == address => run.bytes.push(byte),
                _ => runs.push(Run { address, bytes: vec![byte] }),
            }
        }
        Self { runs }
    }

    /// Reads and checks a whole file, and places it `offset` bytes into the part.
    pub fn load(path: &Path, format: Format, part: Part, offset: u32) -> Result<Self> {
        let bytes = files::read(path, MAX_FILE)?;
        let image = match format {
            _ if bytes.is_empty() => Err("the file is empty; give one with data in it".into()),
            Format::Raw => Self::from_raw(bytes, part, offset),
            Format::Hex => hex::parse(&files::decode(&bytes), part, offset),
        };
        image.map_err(|message| Failure::usage(message).within(path.display()))
    }

    fn from_raw(bytes: Vec<u8>, part: Part, offset: u32) -> Result<Self, String> {
        if hex::resembles(&files::decode(&bytes)) {
            return Err("line 1 on is Intel HEX text, not a raw image; pass --format hex".into());
        }
        if !part.holds(offset, bytes.len()) {
            return Err(format!(
                "its {} bytes at address {offset:#x} do not fit the {part}'s {}, from file offset {:#x} on; \
                 check --part and --offset",
                bytes.len(),
                part.size(),
                part.size().saturating_sub(offset),
            ));
        }
        Ok(Self::contiguous(offset, bytes))
    }

    pub fn runs(&self) -> &[Run] {
        &self.runs
    }

    pub fn bytes(&self) -> impl Iterator<Item = (u32, u8)> {
        self.runs.iter().flat_map(|run| run.range().zip(run.bytes.iter().copied()))
    }

    pub fn len(&self) -> usize {
        self.runs.iter().map(|run| run.bytes.len()).sum()
    }

    /// One past the highest address.
    pub fn end(&self) -> u32 {
        self.runs.last().map_or(0, |run| run.range().end)
    }
}

/// Contents in which a torn read shows: never 0x00 or 0xFF, and unrelated from one address to the next.
pub fn test_pattern(part: Part) -> Vec<u8> {
    (0..part.size()).map(|address| 1 + (scramble(address.into()) % 254) as u8).collect()
}

/// SplitMix64's output function. Saved state depends on it, so it can never change.
pub fn scramble(seed: u64) -> u64 {
    let mut x = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
