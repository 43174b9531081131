//! From the user's rows to batches of examples.

mod batches;
mod messages;
mod set;
mod shapes;

pub use batches::{Example, Examples};
pub use set::{RowSet, Tokenized};
pub use shapes::{Fields, Row, Shapes};
