//! What comes in and goes out: tensor files, pretrained models, tokenizers and data. It knows no run.
//!
//! Each module uses only those that stand above it here.

pub mod options;
mod panics;
pub mod progress;
pub mod text;
pub mod units;

pub mod atomic;
pub mod checksum;

pub mod rows;
pub mod tensors;

pub mod families;

pub mod tokenizer;

pub mod chat;
pub mod data;

pub mod examples;
pub mod pretrained;

pub mod hub;
