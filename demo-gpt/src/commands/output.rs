//! Text on its way to a terminal.

use std::io::{ErrorKind, Write};

use anyhow::{Context, Result};

/// Prints a line of results. A reader that has gone away, as `head` does, is no error.
pub fn print(text: impl std::fmt::Display) -> Result<()> {
    print_now(format_args!("{text}\n"))
}

pub fn print_now(text: impl std::fmt::Display) -> Result<()> {
    match write!(std::io::stdout(), "{text}").and_then(|()| std::io::stdout().flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(error).context("cannot write standard output")
        }
        _ => Ok(()),
    }
}

/// A barely trained model emits control characters, which a terminal would obey.
pub fn printable(text: &str) -> String {
    text.replace(|character: char| character.is_control() && !matches!(character, '\n' | '\t'), "\u{FFFD}")
}

/// The cause and any tip, without the usage that clap would add.
pub fn one_line(error: &clap::Error) -> String {
    let message = error.to_string();
    let lines = message.lines().map(str::trim).filter(|line| !line.is_empty());
    let lines = lines.take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    lines.collect::<Vec<_>>().join(" ")
}
