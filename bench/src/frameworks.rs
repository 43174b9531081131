//! Optimizer steps in candle and burn: through our adapters, and with the frameworks' own optimizers.

use anyhow::Result;

use crate::steps::Case;
use crate::timing::Contender;

/// Our adapter, and the framework's own optimizer if it has one for the case.
pub type Pair = [Option<Contender>; 2];
type Build = fn(Case) -> Result<Pair>;

pub const FRAMEWORKS: &[(&str, Build)] = &[
    #[cfg(feature = "candle")]
    ("candle", in_candle::pair),
    #[cfg(feature = "burn")]
    ("burn", in_burn::pair),
];

#[cfg(feature = "candle")]
mod in_candle {
    use candle_core::{DType, Device, Tensor, Var};
    use candle_nn::{AdamW, Optimizer, ParamsAdamW, SGD};
    use optim_candle::{CandleOptimizer, Config};

    use super::*;
    use crate::steps::LEARNING_RATE;
    use crate::timing::{contender, random};

    fn stepping<O: Optimizer + 'static>(case: Case, config: O::Config) -> Result<Contender> {
        let dtype = if case == Case::AdafactorBf16 { DType::BF16 } else { DType::F32 };
        let (mut variables, mut gradients) = (Vec::new(), Tensor::new(0_f32, &Device::Cpu)?.backward()?);
        for [rows, columns] in case.shapes() {
            let tensor = |seed| {
                Tensor::from_vec(random(seed, rows * columns), (rows, columns), &Device::Cpu)?.to_dtype(dtype)
            };
            let variable = Var::from_tensor(&tensor(0)?)?;
            gradients.insert(&variable, tensor(1)?);
            variables.push(variable);
        }
        let mut optimizer = O::new(variables, config)?;
        contender(move || Ok(optimizer.step(&gradients)?))
    }

    pub fn pair(case: Case) -> Result<Pair> {
        let own = match case {
            Case::Sgd => Some(stepping::<SGD>(case, LEARNING_RATE)?),
            Case::Adam => Some(stepping::<AdamW>(case, ParamsAdamW::default())?),
            _ => None,
        };
        Ok([
            Some(stepping::<CandleOptimizer>(case, Config::new(case.optimizer()?, LEARNING_RATE, 512))?),
            own,
        ])
    }
}

#[cfg(feature = "burn")]
mod in_burn {
    use std::time::Instant;

    use burn::module::Param;
    use burn::optim::{
        AdafactorConfig, AdamWConfig, GradientsParams, ModuleOptimizer, MuonConfig, SgdConfig,
    };
    use burn::tensor::{DType, Device, Tensor, TensorData};
    use optim_burn::BurnOptimizer;

    use super::*;
    use crate::steps::LEARNING_RATE;
    use crate::timing::{random, timed_contender};

    fn stepping(case: Case, mut optimizer: ModuleOptimizer) -> Result<Contender> {
        let dtype = if case == Case::AdafactorBf16 { DType::BF16 } else { DType::F32 };
        let tensors = |seed, device: Device| -> Vec<Tensor<2>> {
            let tensor = |axes: [usize; 2]| {
                Tensor::from_data(TensorData::new(random(seed, axes[0] * axes[1]), axes), (&device, dtype))
            };
            case.shapes().into_iter().map(tensor).collect()
        };
        let mut module: Vec<_> =
            tensors(0, Device::flex().autodiff()).into_iter().map(Param::from_tensor).collect();
        let originals = tensors(1, Device::flex());
        timed_contender(move || {
            // A step consumes its gradients, so each gets fresh ones, as a backward pass would give it.
            let mut gradients = GradientsParams::new();
            module
                .iter()
                .zip(&originals)
                .for_each(|(parameter, original)| gradients.register(parameter.id, original.clone() * 1.0));
            let start = Instant::now();
            module = optimizer.step(LEARNING_RATE, std::mem::take(&mut module), gradients);
            Ok(start.elapsed())
        })
    }

    pub fn pair(case: Case) -> Result<Pair> {
        let own = match case {
            Case::Sgd => Some(SgdConfig::new().init()),
            Case::Adam => Some(AdamWConfig::new().init()),
            Case::Adafactor => Some(AdafactorConfig::new().init()),
            Case::Muon | Case::MuonBf16 => Some(MuonConfig::new().init()),
            Case::AdamQ8 | Case::AdafactorBf16 => None,
        };
        let adapter = BurnOptimizer::new(case.optimizer()?, 512);
        let ours = stepping(case, adapter.init())?;
        adapter.check()?;
        Ok([Some(ours), own.map(|own| stepping(case, own)).transpose()?])
    }
}
