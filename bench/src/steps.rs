//! One optimizer step on the `30m` model's weights, with dense gradients.

use anyhow::Result;
use optim_core::cpu::Element;
use optim_core::model::Parameter;
use optim_core::{
    Adafactor, Adam, Beta, Cpu, Layout, ModelOptimizer, Muon, Optimizer, Sgd, Shape, StateType, Step, bf16,
};

use crate::timing::{Contender, contender, random};

pub const LEARNING_RATE: f64 = 1e-3;

#[derive(Clone, Copy)]
pub struct Sizes {
    pub width: usize,
    pub layers: usize,
    pub vocabulary: usize,
}

impl Sizes {
    pub const PAPER: Self = Self { width: 384, layers: 6, vocabulary: 50_257 };

    pub fn hidden(self) -> Vec<[usize; 2]> {
        let width = self.width;
        [[3 * width, width], [width, width], [4 * width, width], [width, 4 * width]].repeat(self.layers)
    }

    pub fn all(self) -> Vec<[usize; 2]> {
        [vec![[self.vocabulary, self.width]; 2], self.hidden()].concat()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Case {
    Sgd,
    Adam,
    AdamQ8,
    Adafactor,
    AdafactorBf16,
    Muon,
    MuonBf16,
}

impl Case {
    pub const ALL: [Self; 7] = [
        Self::Sgd,
        Self::Adam,
        Self::AdamQ8,
        Self::Adafactor,
        Self::AdafactorBf16,
        Self::Muon,
        Self::MuonBf16,
    ];

    pub fn key(self) -> &'static str {
        ["sgd", "adam", "adam_q8", "adafactor", "adafactor_bf16", "muon", "muon_bf16"][self as usize]
    }

    pub fn label(self) -> &'static str {
        [
            "SGD",
            "AdamW",
            "AdamW, 8-bit state",
            "Adafactor",
            "Adafactor, bf16, stochastic",
            "Muon",
            "Muon, bf16 products",
        ][self as usize]
    }

    pub fn shapes(self) -> Vec<[usize; 2]> {
        self.shapes_of(Sizes::PAPER)
    }

    pub fn shapes_of(self, sizes: Sizes) -> Vec<[usize; 2]> {
        if matches!(self, Self::Muon | Self::MuonBf16) { sizes.hidden() } else { sizes.all() }
    }

    /// With PyTorch's defaults, where they decide how much work a step is.
    pub fn optimizer(self) -> Result<Optimizer> {
        Ok(match self {
            Self::Sgd => Sgd::new().into(),
            Self::Adam => Adam::new(Beta::new(0.9)?, Beta::new(0.999)?).with_weight_decay(0.01)?.into(),
            Self::AdamQ8 => Self::Adam.optimizer()?.with_state_type(StateType::Q8),
            Self::Adafactor | Self::AdafactorBf16 => Adafactor::default().into(),
            Self::Muon | Self::MuonBf16 => {
                let muon = Muon::new(Layout::OutIn).with_nesterov(true).allowing_bf16(self == Self::MuonBf16);
                muon.with_weight_decay(0.1)?.into()
            }
        })
    }

    pub fn contender(self) -> Result<Contender> {
        let time = if self == Self::AdafactorBf16 { stepping::<bf16> } else { stepping::<f32> };
        time(self.optimizer()?, &self.shapes())
    }
}

pub fn parameters(shapes: &[[usize; 2]]) -> Result<Vec<Parameter>> {
    shapes
        .iter()
        .enumerate()
        .map(|(index, axes)| Ok(Parameter::new(index.to_string(), Shape::new(axes)?)))
        .collect()
}

/// Through the whole-model optimizer, as a trainer would call it.
pub fn stepping<E: Element<Real = f32>>(optimizer: Optimizer, shapes: &[[usize; 2]]) -> Result<Contender> {
    let tensors = |seed| -> Vec<Vec<E>> {
        shapes
            .iter()
            .map(|[rows, columns]| random(seed, rows * columns).into_iter().map(E::from_real).collect())
            .collect()
    };
    let (mut weights, gradients, mut cpu) = (tensors(0), tensors(1), Cpu::new());
    let mut model = ModelOptimizer::new(&mut cpu, parameters(shapes)?, optimizer)?;
    let step = Step::new(LEARNING_RATE, 512)?;
    contender(move || {
        let mut all: Vec<_> =
            weights.iter_mut().zip(&gradients).enumerate().map(|(index, (w, g))| (index, w, g)).collect();
        Ok(model.step(&mut cpu, &mut all, step).map(drop)?)
    })
}
