//! Conversations, and the templates that turn them into tokens.

mod conversation;
mod format;
mod jinja;
mod marked;
mod ollama;
mod python_json;
mod source;
mod whole;

pub use conversation::{ASSISTANT, Conversation, SYSTEM, Turn, USER};
pub use format::Format;
pub use jinja::Template;
pub use marked::{Marked, THINK};
pub use ollama::{Modelfile, from_line};
pub use source::{problem_template, with_system};
