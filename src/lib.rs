//! Threads sharing a 25LC-series SPI EEPROM through a futex mutex.
//!
//! - [`mutex`]: a blocking mutex with an owner check and a blocked list.
//! - [`eeprom`]: the driver, on any embedded-hal `SpiDevice`.
//! - [`bus`]: Linux's spidev and a simulated chip, to run the driver on.
//!
//! The rest of the crate is the `eeprom-mutex` program, and is private.

// Each group uses only those above it.
mod failure;
mod files;
mod signals;
mod units;

pub mod mutex;

pub mod eeprom;

pub mod bus;

mod locks;

mod tasks;

mod bench;
mod explain;
mod service;

mod report;

mod cli;

#[doc(hidden)]
pub use cli::main;
