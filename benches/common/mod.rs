//! What the benchmarks share.

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_eeprom-mutex");

/// Prints one row of a Markdown table of targets. A miss is reported, and is no failure.
pub fn target(what: &str, target: &str, measured: String, met: bool) {
    println!("| {what} | {target} | {measured} | {} |", if met { "met" } else { "MISSED" });
}

pub fn targets_heading() {
    println!("| What (simulated) | Target | Measured | |\n|---|---|---|---|");
}
