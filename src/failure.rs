//! Why a command failed, and the exit code that goes with it.

use std::fmt::Display;

/// The exit codes other than 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// A torn transaction, a wrong byte, a lost write or a failed verify.
    BadData = 1,
    /// Bad usage, config or input file. Nothing was sent to the chip.
    Usage = 2,
    /// The device or the system refused or failed.
    Refused = 3,
}

/// A message for the user, with the cause and the fix.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub exit: Exit,
    message: String,
}

pub type Result<T, E = Failure> = std::result::Result<T, E>;

impl Failure {
    pub fn bad_data(message: impl Display) -> Self {
        Self { exit: Exit::BadData, message: message.to_string() }
    }

    pub fn usage(message: impl Display) -> Self {
        Self { exit: Exit::Usage, message: message.to_string() }
    }

    pub fn refused(message: impl Display) -> Self {
        Self { exit: Exit::Refused, message: message.to_string() }
    }

    /// Says where it happened, before the message.
    pub fn within(self, place: impl Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }

    /// Says what follows from it, on a line after the message.
    pub fn then(self, consequence: impl Display) -> Self {
        Self { message: format!("{}\n{consequence}", self.message), ..self }
    }
}
