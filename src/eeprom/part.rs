//! The part table.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use super::Speed;

/// One member of the 25LC and 25AA families. Parses from its name in any letter case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    model: &'static str,
    size: u32,
    page_size: u32,
    low_voltage: bool,
}

const fn part(model: &'static str, size: u32, page_size: u32) -> Part {
    Part { model, size, page_size, low_voltage: false }
}

const PARTS: [Part; 18] = [
    part("010A", 128, 16),
    part("020A", 256, 16),
    part("02E48", 256, 16),
    part("040A", 512, 16),
    part("080A", 1024, 16),
    part("080B", 1024, 32),
    part("080C", 1024, 16),
    part("080D", 1024, 32),
    part("160A", 2048, 16),
    part("160B", 2048, 32),
    part("160C", 2048, 16),
    part("160D", 2048, 32),
    part("320A", 4096, 32),
    part("640A", 8192, 32),
    part("128", 16_384, 64),
    Part::DEFAULT,
    part("512", 65_536, 128),
    part("1024", 131_072, 256),
];

impl Part {
    pub(crate) const DEFAULT: Self = part("256", 32_768, 64);

    /// Every part, smallest first, under its 25LC name.
    pub fn all() -> impl Iterator<Item = Self> {
        PARTS.into_iter()
    }

    /// The name without 25LC or 25AA, which differ only in supply voltage.
    pub(crate) fn model(self) -> &'static str {
        self.model
    }

    /// Bytes in the array.
    pub fn size(self) -> u32 {
        self.size
    }

    /// Bytes in a page: the most that one write cycle takes.
    pub fn page_size(self) -> u32 {
        self.page_size
    }

    /// Address bytes after the opcode. The 040A carries its ninth bit in the opcode.
    pub fn address_bytes(self) -> usize {
        match self.size {
            ..=512 => 1,
            513..=65_536 => 2,
            _ => 3,
        }
    }

    /// The fastest clock at 3.3 V, for the standard temperature grade.
    pub fn max_speed(self) -> Speed {
        Speed::megahertz(if self.has_id() { 10 } else { 5 })
    }

    /// The longest that a write cycle takes.
    pub fn write_cycle(self) -> Duration {
        Duration::from_millis(if self.address_bytes() == 3 { 6 } else { 5 })
    }

    /// Whether the status register has WPEN. Without it, a low WP pin blocks every write.
    pub fn has_wpen(self) -> bool {
        self.address_bytes() > 1
    }

    /// Whether it has an ID, and with it the erase and deep power-down commands.
    pub fn has_id(self) -> bool {
        self.size >= 65_536
    }

    /// Where the factory's EUI-48 is, on the part that has one.
    pub fn eui48(self) -> Option<Range<u32>> {
        (self.model == "02E48").then_some(0xfa..0x100)
    }

    /// Whether `length` bytes from `address` lie inside the array.
    pub(crate) fn holds(self, address: u32, length: usize) -> bool {
        u64::from(address) + length as u64 <= u64::from(self.size)
    }

    /// The first address of the page that `address` is in.
    pub(crate) fn page_of(self, address: u32) -> u32 {
        address - address % self.page_size
    }
}

/// A name that is not in the part table.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{:?} is not a known part; use 25LC or 25AA followed by one of {}", .0, PARTS.map(Part::model).join(", "))]
pub struct UnknownPart(String);

impl FromStr for Part {
    type Err = UnknownPart;

    fn from_str(name: &str) -> Result<Self, UnknownPart> {
        let upper = name.trim().to_uppercase();
        let model = upper.strip_prefix("25LC").or(upper.strip_prefix("25AA"));
        Self::all()
            .find(|part| Some(part.model) == model)
            .map(|part| Self { low_voltage: upper.starts_with("25AA"), ..part })
            .ok_or_else(|| UnknownPart(name.into()))
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "25{}{}", if self.low_voltage { "AA" } else { "LC" }, self.model)
    }
}
