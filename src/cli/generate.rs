//! Man pages and shell completions, for packaging.

use std::path::PathBuf;
use std::{fs, io};

use clap::CommandFactory;
use clap_complete::Shell;

use super::Cli;
use crate::failure::{Failure, Result};

#[derive(clap::Args)]
pub struct Args {
    folder: PathBuf,
}

impl Args {
    pub fn execute(self) -> Result<()> {
        self.write_all().map_err(|error| {
            Failure::refused(error)
                .within(format_args!("cannot write into {}", self.folder.display()))
        })
    }

    fn write_all(&self) -> io::Result<()> {
        fs::create_dir_all(&self.folder)?;
        clap_mangen::generate_to(Cli::command(), &self.folder)?;
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut Cli::command(), "eeprom-mutex", &self.folder)?;
        }
        Ok(())
    }
}
