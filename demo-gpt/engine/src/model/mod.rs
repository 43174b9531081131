//! A model as a description: its sizes, its design, and the weights that follow from them.

mod config;
mod design;
mod lora;
mod naming;
mod rope;
mod weights;

pub use config::ModelConfig;
pub use design::{Activation, AttentionWindow, Biases, Design, LayerSet, Norm, NormWeights, Projections};
pub use lora::merge_adapter;
pub use naming::{Naming, Part, Role};
pub use rope::{Rope, RopeScaling};
pub use weights::{Storage, WeightId, WeightSpec, WeightType};
