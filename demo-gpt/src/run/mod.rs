//! A run's folder: its settings, metrics, loss plot and checkpoint.

mod average;
mod checkpoint;
mod description;
mod folder;
mod layout;
mod metrics;
mod plot;

pub use average::Average;
pub use checkpoint::{Checkpoint, Trained};
pub use description::{Description, Position, Score, Scores};
pub use folder::{Claim, RunFolder};
pub use layout::{
    PREDICTIONS, SUMMARY, Stored, find_valuable, has_checkpoint, has_model, holds_run, new_folder,
    open_model, open_stored, read_metrics, read_settings,
};
pub use metrics::Metric;

/// What a shell reports for a process that Ctrl-C ended.
pub const INTERRUPTED_STATUS: u8 = 130;
