//! How the user's text files are read. A run stores this, and so reads them the same way when it resumes.

use serde::{Deserialize, Serialize};

pub const USUAL_BAD_ROWS: f64 = 0.05;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TextOptions {
    /// The field of each row that holds its text.
    pub text_field: Option<String>,
    /// The encoding of files that have no byte-order mark, unless that is UTF-8.
    pub encoding: Option<String>,
    /// The largest share of a file's rows that may be left out.
    pub max_bad_rows: f64,
    /// For a run of version 1 or 2, which has to find the tokens that it began with: a stray quote joins rows, numbers
    /// are respelt, columns are guessed without doubt, and a conversation is rendered once, whole.
    pub is_lenient: bool,
    pub rules: Rules,
}

impl Default for TextOptions {
    fn default() -> Self {
        Self {
            text_field: None,
            encoding: None,
            max_bad_rows: USUAL_BAD_ROWS,
            is_lenient: false,
            rules: Rules::Second,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rules {
    /// For a run of version 1: a README and a table are plain text, a special token counts wherever it is typed, and the
    /// separator need not be a special token.
    First,
    #[default]
    Second,
}
