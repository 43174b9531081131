//! The named models, and the defaults that train each of them well.

use clap::ValueEnum;
use gpt_engine::model::ModelConfig;
use gpt_formats::tokenizer::GPT2_VOCABULARY;

use super::OptimizerKind;

/// For batch size 1.
#[derive(Clone, Copy)]
pub struct OptimizerDefaults {
    pub kind: OptimizerKind,
    pub second_half_life: f64,
    /// The peak learning rates of SGD, Adam, Adafactor and Muon.
    pub learning_rates: [f64; 4],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Preset {
    #[default]
    Micro,
    Tiny,
    #[value(name = "30m")]
    Paper30m,
    #[value(name = "19m")]
    Paper19m,
    #[value(name = "gpt2-124m")]
    Gpt2,
    #[value(name = "gpt3-1.3b")]
    Gpt3,
    /// The model of the paper's memory figure
    #[value(name = "gpt3-13b")]
    Gpt3Large,
}

pub struct Defaults {
    pub model: ModelConfig,
    /// A short text is repeated towards the first of these. The paper's models stop at the second.
    pub tokens: [u64; 2],
    pub optimizer: OptimizerDefaults,
}

impl Preset {
    /// `docs/training.md` says which of these were measured, which are the paper's and which are guesses.
    pub fn defaults(self) -> Defaults {
        const M: u64 = 1_000_000;
        let ([width, layers, head_size, context, vocabulary], tokens, second_half_life, learning_rates) =
            match self {
                Self::Micro => ([64, 2, 32, 64, 256], [1 << 20, 1 << 21], 220e3, [0.2, 0.003, 0.02, 0.006]),
                Self::Tiny => ([128, 4, 32, 128, 256], [1 << 20, 1 << 22], 500e3, [0.1, 0.001, 0.01, 0.002]),
                Self::Paper30m => {
                    ([384, 6, 128, 512, GPT2_VOCABULARY], [0, 600 * M], 10e6, [0.2, 0.0017, 0.005, 0.0017])
                }
                Self::Paper19m => {
                    ([512, 6, 128, 512, 32_101], [0, 705 * M], 10e6, [0.2, 0.0017, 0.005, 0.0017])
                }
                Self::Gpt2 => {
                    ([768, 12, 128, 1024, GPT2_VOCABULARY], [0, 2500 * M], 7e6, [0.2, 0.0024, 0.005, 0.0012])
                }
                Self::Gpt3 => (
                    [2048, 24, 128, 2048, GPT2_VOCABULARY],
                    [0, 10_000 * M],
                    14e6,
                    [0.15, 6.7e-5, 0.0032, 3e-4],
                ),
                Self::Gpt3Large => {
                    ([5140, 40, 128, 1024, GPT2_VOCABULARY], [0, 10_000 * M], 14e6, [0.1, 3e-5, 0.002, 1e-4])
                }
            };
        let model = ModelConfig::paper(width, layers, head_size, context, vocabulary);
        let optimizer = OptimizerDefaults { kind: OptimizerKind::Adam, second_half_life, learning_rates };
        Defaults { model, tokens, optimizer }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_presets_have_the_published_parameter_counts() {
        let published =
            [131_072, 851_968, 49_214_208, 51_745_792, 162_129_408, 1_413_812_224, 13_181_601_960];
        for (preset, parameters) in Preset::value_variants().iter().zip(published) {
            let model = preset.defaults().model;
            let summed: usize = model.weights().unwrap().iter().map(|weight| weight.shape.len()).sum();
            assert_eq!((model.parameters(), summed as u64), (parameters, parameters));
        }
    }
}
