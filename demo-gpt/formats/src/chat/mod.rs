//! Conversations, and the templates that turn them into tokens.

mod conversation;
mod format;
mod jinja;
mod ollama;
mod python_json;

pub use conversation::{ASSISTANT, Conversation, SYSTEM, Turn, USER};
pub use format::{Format, Marked, PROBLEM_TEMPLATE};
pub use jinja::Template;
pub use ollama::modelfile;
