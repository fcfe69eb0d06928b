//! The `eeprom-mutex` program.

fn main() -> std::process::ExitCode {
    eeprom_mutex::main()
}
