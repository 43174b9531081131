//! A model as a description: its sizes, its design, and the weights that follow from them.

mod config;
mod design;
mod lora;
mod naming;
mod rotation;
mod weights;

pub use config::ModelConfig;
pub use design::{Activation, Biases, Design, Gains, LayerSet, Norm, Projections, Reach};
pub use lora::merge_adapter;
pub use naming::{Naming, Part, Role};
pub use rotation::{Rotation, Scaling};
pub use weights::{Storage, WeightId, WeightSpec, WeightType};
