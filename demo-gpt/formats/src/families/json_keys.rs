//! The keys of a `config.json`, as transformers 4 and 5 write them. One that is left out has transformers'
//! default, which published files rely on.

use std::cell::RefCell;

use anyhow::{Context, Result, bail, ensure};
use gpt_engine::model::{Activation, AttentionWindow, LayerSet, ModelConfig, Rope, RopeScaling};
use serde_json::{Value, json};

#[derive(Clone, Copy)]
pub struct JsonKeys<'a> {
    value: &'a Value,
    notes: &'a RefCell<Vec<String>>,
}

impl<'a> JsonKeys<'a> {
    pub(super) fn new(value: &'a Value, notes: &'a RefCell<Vec<String>>) -> Self {
        Self { value, notes }
    }

    /// The object under `key`, which has no keys if there is none.
    pub fn within(self, key: &str) -> Result<Self> {
        let value = self.read(key, "an object", |value| value.is_object().then_some(value))?;
        Ok(Self { value: value.unwrap_or(&Value::Null), ..self })
    }

    pub fn note(self, note: &str) {
        self.notes.borrow_mut().push(note.into());
    }

    pub fn is_set(self, key: &str) -> bool {
        !self.value[key].is_null()
    }

    fn read<T>(self, key: &str, kind: &str, convert: impl Fn(&'a Value) -> Option<T>) -> Result<Option<T>> {
        let found = Some(&self.value[key]).filter(|found| !found.is_null());
        found
            .map(|found| convert(found).with_context(|| format!("`{key}` is {found:.80}, not {kind}")))
            .transpose()
    }

    pub fn size(self, key: &str) -> Result<Option<usize>> {
        let whole = |value: &Value| value.as_f64().filter(|size| *size >= 0.0 && size.fract() == 0.0);
        self.read(key, "a size", |value| Some(whole(value)? as usize))
    }

    /// For a key whose `null` does not mean its default.
    pub fn size_unless_null(self, key: &str, default: Option<usize>) -> Result<Option<usize>> {
        if self.value.get(key).is_some() { self.size(key) } else { Ok(default) }
    }

    pub fn number(self, key: &str) -> Result<Option<f64>> {
        self.read(key, "a number", Value::as_f64)
    }

    pub fn flag(self, key: &str) -> Result<Option<bool>> {
        self.read(key, "true or false", Value::as_bool)
    }

    pub fn text(self, key: &str) -> Result<Option<&'a str>> {
        self.read(key, "a string", Value::as_str)
    }

    /// Refuses any value of `key` but this one.
    pub fn only(self, key: &str, only: Value) -> Result<()> {
        let found = &self.value[key];
        let is_same = *found == only || found.as_f64().is_some_and(|found| Some(found) == only.as_f64());
        ensure!(found.is_null() || is_same, "`{key}` is {found}, and only {only} is supported");
        Ok(())
    }

    /// What would change any family's result.
    pub(super) fn refuse_the_unusual(self) -> Result<()> {
        ensure!(
            !self.is_set("quantization_config") && !self.is_set("quantization"),
            "it has a `quantization_config`, so its weights are quantised: use a bf16 copy, or a GGUF file"
        );
        ensure!(
            self.value["auto_map"]["AutoModelForCausalLM"].is_null(),
            "its `auto_map` names code of its own, which may compute anything: remove the key if that code is not needed"
        );
        for key in ["per_layer_config", "pruned_heads"] {
            self.only(key, json!({}))?;
        }
        for key in ["is_encoder_decoder", "add_cross_attention", "rope_interleaved"] {
            self.only(key, json!(false))?;
        }
        self.only("is_causal", json!(true))?;
        self.only("partial_rotary_factor", json!(1.0))?;
        let mut keys = self.value.as_object().into_iter().flatten();
        let is_dropout = |key: &str| key.ends_with("_pdrop") || key == "attention_dropout";
        if keys.any(|(key, value)| is_dropout(key) && value.as_f64() > Some(0.0)) {
            self.note("the model's config asks for dropout, which is not applied");
        }
        Ok(())
    }

    pub fn activation(self, key: &str, default: Activation) -> Result<Activation> {
        Ok(match self.text(key)? {
            None => default,
            Some("silu" | "swish") => Activation::Silu,
            Some("gelu_pytorch_tanh" | "gelu_new" | "gelu_fast" | "gelu_python_tanh" | "gelu_accurate") => {
                Activation::Gelu
            }
            Some(other) => {
                bail!("`{key}` is `{}`, and only SiLU and GELU with tanh are supported", other.escape_debug())
            }
        })
    }

    /// The layers that `layer_types` makes local, if it is there.
    pub fn local_layers(self, layers: usize) -> Result<Option<LayerSet>> {
        let Some(kinds) = self.read("layer_types", "a list", Value::as_array)? else { return Ok(None) };
        ensure!(kinds.len() == layers, "`layer_types` lists {} layers, not {layers}", kinds.len());
        if let Some(kind) = kinds.iter().find(|kind| !LAYER_TYPES.iter().any(|known| *kind == known)) {
            bail!("`layer_types` has {kind}, which is not supported");
        }
        Ok(Some(LayerSet::of(layers, |layer| kinds[layer] == LAYER_TYPES[AttentionWindow::Local as usize])))
    }

    /// These keys as a `rope_scaling` or a `rope_parameters`. `base` and `positions` count where it has none.
    pub fn rotation(self, base: f64, positions: usize) -> Result<Rope> {
        self.only("partial_rotary_factor", json!(1.0))?;
        ensure!(
            !LAYER_TYPES.iter().any(|kind| self.is_set(kind)),
            "`rope_parameters` by layer type are not supported in this family"
        );
        let needed = |key| self.number(key)?.with_context(|| format!("its rope scaling has no `{key}`"));
        let scaling = match self.text("rope_type")?.or(self.text("type")?).unwrap_or("default") {
            "default" if self.number("factor")?.is_none_or(|factor| factor == 1.0) => {
                RopeScaling::Linear(1.0)
            }
            "default" => bail!("a rope `factor` is given without the `rope_type` linear"),
            "linear" => RopeScaling::Linear(needed("factor")?),
            "llama3" => RopeScaling::Llama3 {
                factor: needed("factor")?,
                slow: needed("low_freq_factor")?,
                fast: needed("high_freq_factor")?,
                positions: self.number("original_max_position_embeddings")?.unwrap_or(positions as f64),
            },
            other => bail!("the `rope_type` `{}` is not supported", other.escape_debug()),
        };
        Ok(Rope { base: self.number("rope_theta")?.unwrap_or(base), scaling })
    }
}

/// For each [`AttentionWindow`].
pub const LAYER_TYPES: [&str; 2] = ["full_attention", "sliding_attention"];

pub fn layer_types(config: &ModelConfig) -> Value {
    (0..config.layers).map(|layer| LAYER_TYPES[config.attention_window(layer) as usize]).collect()
}

pub fn rope_scaling(scaling: RopeScaling) -> Value {
    match scaling {
        RopeScaling::Linear(1.0) => Value::Null,
        RopeScaling::Linear(factor) => json!({ "rope_type": "linear", "factor": factor }),
        RopeScaling::Llama3 { factor, slow, fast, positions } => json!({
            "rope_type": "llama3", "factor": factor, "low_freq_factor": slow, "high_freq_factor": fast,
            "original_max_position_embeddings": positions as u64,
        }),
    }
}

/// The shortest decimal that gives this f32, and not its f64's seventeen digits.
pub fn decimal(value: f32) -> f64 {
    value.to_string().parse().unwrap_or(value.into())
}

pub fn joined(mut object: Value, more: Value) -> Value {
    more.as_object().into_iter().flatten().for_each(|(key, value)| object[key] = value.clone());
    object
}
