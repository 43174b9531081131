//! The weights' memory: the model's own in the device's type, and any adapters in f32.

use anyhow::Result;

use super::arena::zeros;
use crate::model::{Role, WeightSpec};

pub struct Weights<W> {
    pub base: Vec<Vec<W>>,
    /// Their ids follow those of `base`.
    pub adapters: Vec<Vec<f32>>,
}

impl<W: Copy + Default> Weights<W> {
    pub fn new(specs: &[WeightSpec]) -> Result<Self> {
        let (base, adapters) = specs.split_at(specs.partition_point(|spec| spec.role != Role::Adapter));
        Ok(Self {
            base: base.iter().map(|spec| zeros(spec.shape.len())).collect::<Result<_>>()?,
            adapters: adapters.iter().map(|spec| zeros(spec.shape.len())).collect::<Result<_>>()?,
        })
    }
}

/// Evaluates `$body` with `$tensor` as the weight `$id`, whichever type that has.
macro_rules! with_tensor {
    ($weights:expr, $id:expr, $tensor:ident => $body:expr) => {
        match $id.checked_sub($weights.base.len()) {
            None => {
                let $tensor = &mut $weights.base[$id];
                $body
            }
            Some(adapter) => {
                let $tensor = &mut $weights.adapters[adapter];
                $body
            }
        }
    };
}

pub(super) use with_tensor;
