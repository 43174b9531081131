//! What comes in and goes out: tensor files, pretrained models, tokenizers and data. It knows no run.
//!
//! Each module uses only those that stand above it here.

pub mod atomic;
pub mod progress;
pub mod text;
pub mod units;

pub mod tensors;

pub mod families;

pub mod tokenizer;

pub mod data;
pub mod pretrained;
