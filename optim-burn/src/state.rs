//! One parameter's state, and its place in burn's records.

use std::sync::atomic::{AtomicUsize, Ordering};

use burn::optim::{RecordState, StateSink, StateSource};
use burn::tensor::{Device, Tensor, TensorData};
use optim_core::backend::Storage;
use optim_core::operators::Composed;
use optim_core::{Cpu, ModelOptimizer};

use crate::error::Error;
use crate::operators::BurnOperators;
use crate::record::Record;

/// The name of the one parameter in each state file.
pub(crate) const NAME: &str = "tensor";
/// The record's tensor of bytes, which are optim-core's own versioned file.
const LEAF: &str = "optim_core";

/// The optimizer state of one parameter.
#[derive(Clone, Debug)]
pub struct ParameterState {
    pub(crate) held: Held,
    pub(crate) since: Stamp,
    /// Where it was loaded from, until its first step.
    pub(crate) record: Option<Record>,
}

impl Default for ParameterState {
    fn default() -> Self {
        Self { held: Held::Nothing, since: Stamp::now(), record: None }
    }
}

/// A place in the order of events, which tells whether a state is older than a reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp(usize);

impl Stamp {
    pub fn now() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) enum Held {
    #[default]
    Nothing,
    /// Read from a record. It is checked at the next step, when the tensor and the config are at hand.
    Saved(Vec<u8>),
    Single(ModelOptimizer<Vec<f32>>),
    Double(ModelOptimizer<Vec<f64>>),
    SingleOn(Device, ModelOptimizer<Tensor<3>>),
    DoubleOn(Device, ModelOptimizer<Tensor<3>>),
}

impl Held {
    pub fn saved(&self) -> Result<Option<Vec<u8>>, Error> {
        Ok(match self {
            Self::Nothing => None,
            Self::Saved(bytes) => Some(bytes.clone()),
            Self::Single(model) => Some(model.save(&mut Cpu::new())?),
            Self::Double(model) => Some(model.save(&mut Cpu::new())?),
            Self::SingleOn(device, model) => {
                Some(model.save(&mut Composed::<_, f32>::new(BurnOperators(device.clone())))?)
            }
            Self::DoubleOn(device, model) => {
                Some(model.save(&mut Composed::<_, f64>::new(BurnOperators(device.clone())))?)
            }
        })
    }
}

/// A backend, with the form that its state takes in a [`Held`].
pub(crate) trait Holder: Storage<Error = optim_core::Error> {
    fn hold(&self, model: ModelOptimizer<Self::Owned>) -> Held;
    /// The state, if this backend can step it as it is.
    fn live<'a>(&self, held: &'a mut Held) -> Option<&'a mut ModelOptimizer<Self::Owned>>;
}

macro_rules! holders {
    ($real:ty, $on_host:ident, $on_device:ident) => {
        impl Holder for Cpu<'static, $real> {
            fn hold(&self, model: ModelOptimizer<Self::Owned>) -> Held {
                Held::$on_host(model)
            }

            fn live<'a>(&self, held: &'a mut Held) -> Option<&'a mut ModelOptimizer<Self::Owned>> {
                if let Held::$on_host(model) = held { Some(model) } else { None }
            }
        }

        impl Holder for Composed<BurnOperators, $real> {
            fn hold(&self, model: ModelOptimizer<Self::Owned>) -> Held {
                Held::$on_device(self.operators().0.clone(), model)
            }

            fn live<'a>(&self, held: &'a mut Held) -> Option<&'a mut ModelOptimizer<Self::Owned>> {
                match held {
                    Held::$on_device(device, model) if *device == self.operators().0 => Some(model),
                    _ => None,
                }
            }
        }
    };
}

holders!(f32, Single, SingleOn);
holders!(f64, Double, DoubleOn);

impl RecordState for ParameterState {
    fn state_flatten(&self, prefix: &str, out: &mut StateSink) {
        // No bytes at all are refused on loading, where a missing entry would restart the state in silence.
        if let Some(bytes) = self.held.saved().unwrap_or(Some(Vec::new())) {
            let len = bytes.len();
            out.push_tensor(prefix, LEAF, TensorData::new(bytes, [len]));
        }
    }

    fn state_unflatten(prefix: &str, source: &mut StateSource, _: &Device) -> Option<Self> {
        let held = match source.take_tensor(prefix, LEAF) {
            Some(data) => Held::Saved(data.as_bytes().into()),
            None if has_tensors_of_burn(prefix, source) => Held::Saved(b"another optimizer's record".into()),
            None => Held::Nothing,
        };
        Some(Self { held, since: Stamp::now(), record: Some(Record::loading()) })
    }
}

/// Whether one of burn's own optimizers wrote this entry. Each keeps its averages under one of these.
fn has_tensors_of_burn(prefix: &str, source: &StateSource) -> bool {
    ["momentum", "lr_decay", "square_avg"].iter().any(|name| source.has_under(&format!("{prefix}.{name}")))
}
