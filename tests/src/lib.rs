//! Replay cases, a naive f64 version of every optimizer, and a way to run a case on each backend.

pub mod case;
pub mod cpu;
pub mod gpu;
pub mod naive;
pub mod trial;
