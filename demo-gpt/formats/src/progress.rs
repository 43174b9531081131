//! Progress bars.

use indicatif::{ProgressBar, ProgressStyle};

/// A bar on standard error, which stays hidden unless that is a terminal.
pub fn progress_bar(template: &str, len: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(len).with_style(style.progress_chars("=> "))
}

pub fn byte_progress(task: &str, bytes: u64) -> ProgressBar {
    progress_bar(
        &format!("{task} [{{bar:30}}] {{decimal_bytes}} of {{decimal_total_bytes}}, {{eta}} left"),
        bytes,
    )
}
