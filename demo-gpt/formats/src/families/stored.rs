//! A model as a run's settings keep it, for `#[serde(with)]`.

use anyhow::{Context, Result};
use gpt_engine::model::{Design, ModelConfig, Naming};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value};

#[derive(Serialize, Deserialize)]
struct Stored {
    width: usize,
    layers: usize,
    heads: usize,
    head_size: usize,
    context: usize,
    vocabulary: usize,
    /// Version 1 has neither of these, but may have a family's own key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    family: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    design: Option<Design>,
    #[serde(flatten)]
    version_1: Map<String, Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    lora_rank: Option<usize>,
}

impl Stored {
    fn in_version_1(config: &ModelConfig) -> Self {
        let ModelConfig { width, layers, heads, head_size, context, vocabulary, lora_rank, .. } = *config;
        let own = super::of(config).and_then(|family| family.version_1.as_ref());
        let version_1 = own.iter().map(|own| (own.key.into(), (own.write)(config))).collect();
        Self {
            width,
            layers,
            heads,
            head_size,
            context,
            vocabulary,
            family: None,
            design: None,
            version_1,
            lora_rank,
        }
    }

    fn config(&self) -> Result<ModelConfig> {
        let Self { width, layers, heads, head_size, context, vocabulary, lora_rank, .. } = *self;
        let (design, naming) = (Design::PAPER, &Naming::PAPER);
        let sizes =
            ModelConfig { width, layers, heads, head_size, context, vocabulary, design, naming, lora_rank };
        if let Some(name) = &self.family {
            let family = super::named(name)
                .with_context(|| format!("this release has no family `{}`", name.escape_debug()))?;
            return Ok(ModelConfig {
                design: self.design.context("the model has no `design`")?,
                naming: &family.naming,
                ..sizes
            });
        }
        let mut old = super::FAMILIES.iter().filter_map(|family| family.version_1.as_ref());
        let found =
            old.find_map(|own| Some((own, self.version_1.get(own.key).filter(|value| !value.is_null())?)));
        found.map_or(Ok(sizes), |(own, value)| (own.read)(value, sizes))
    }
}

fn fits_version_1(config: &ModelConfig) -> bool {
    Stored::in_version_1(config).config().is_ok_and(|back| back == *config)
}

pub fn serialize<S: Serializer>(config: &ModelConfig, serializer: S) -> Result<S::Ok, S::Error> {
    let mut stored = Stored::in_version_1(config);
    if !fits_version_1(config) {
        (stored.family, stored.design) = (Some(config.naming.family.into()), Some(config.design));
    }
    stored.serialize(serializer)
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ModelConfig, D::Error> {
    Stored::deserialize(deserializer)?.config().map_err(serde::de::Error::custom)
}
