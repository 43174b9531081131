//! From the user's rows to batches of examples.

mod batches;
mod columns;
mod encoder;
mod guess;
mod lenient_guess;
mod messages;
mod pattern;
mod set;
mod shape;
mod split;

pub use batches::{Example, Examples};
pub use columns::{Columns, Reading};
pub use encoder::{Encoded, ExampleEncoder};
pub use guess::for_questions;
pub use pattern::Pattern;
pub use set::RowSet;
pub use shape::{Fields, Row, Shape};
pub use split::{Pick, Sample, Split};
