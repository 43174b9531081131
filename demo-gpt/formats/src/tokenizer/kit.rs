//! A tokenizer's file, and the files beside it that say how a model is to be talked to.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value, json};

use super::from_gguf::{marked_token, tokenizer_json};
use crate::atomic::write_atomically;
use crate::families::{self, Family};
use crate::tensors::gguf::{self, Keys};
use crate::text::{read_small_file, read_small_text};

const LARGEST_FILE: u64 = 256 << 20;
pub const TOKENIZER: &str = "tokenizer.json";
const SETTINGS: &str = "tokenizer_config.json";
const GENERATION: &str = "generation_config.json";
const TEMPLATE: &str = "chat_template.jinja";
const SENTENCE_PIECE: &str = "tokenizer.model";
/// Older homes of the special tokens and of the template.
const OLD_TOKENS: &str = "special_tokens_map.json";
const OLD_TEMPLATE: &str = "chat_template.json";
pub const KIT_FILES: [&str; 7] =
    [TOKENIZER, SETTINGS, GENERATION, TEMPLATE, SENTENCE_PIECE, OLD_TOKENS, OLD_TEMPLATE];
const KINDS: [&str; 3] = ["bos", "eos", "pad"];

pub struct Kit {
    /// A `tokenizer.json`.
    pub json: String,
    /// Only a pretrained model has them.
    pub manners: Option<Manners>,
}

#[derive(Clone, Default)]
pub struct Manners {
    /// A `tokenizer_config.json`, without any template.
    pub settings: Map<String, Value>,
    /// A `generation_config.json`, which has the ids of the start token and of the stop tokens.
    pub generation: Map<String, Value>,
    /// By name. The usual one is `default`.
    pub templates: BTreeMap<String, String>,
    sentence_piece: Option<Vec<u8>>,
}

impl Kit {
    /// `path` is a `tokenizer.json` or a GGUF file, and `family` that of its model, if that was pretrained.
    pub fn open(path: &Path, family: Option<&Family>) -> Result<Self> {
        let open = || {
            if gguf::is_gguf(path) {
                return Self::of_gguf(&gguf::open(File::open(path)?, path)?.1);
            }
            let manners = family.map(|family| {
                Manners::of_folder(path.parent().unwrap_or(path)).map(|own| own.completed(family))
            });
            Ok(Self { json: read_small_text(path, LARGEST_FILE)?, manners: manners.transpose()? })
        };
        open().with_context(|| format!("cannot use {} as a tokenizer", path.display()))
    }

    pub fn of_gguf(keys: &Keys) -> Result<Self> {
        let (family, mut manners) = (families::of_gguf(keys)?, Manners::default());
        for (kind, in_gguf) in [("bos", "bos"), ("eos", "eos"), ("pad", "padding"), ("unk", "unknown")] {
            manners.settings.extend(
                marked_token(keys, in_gguf).map(|(token, _)| (format!("{kind}_token"), token.into())),
            );
        }
        let stops =
            ["eos", "eot", "eom"].iter().filter_map(|kind| marked_token(keys, kind)).map(|(_, id)| id as f64);
        let listed = keys.numbers("tokenizer.ggml.eos_token_ids").unwrap_or_default().iter().copied();
        manners.add_stops(stops.chain(listed).map(|id| id as u32));
        for name in keys.names() {
            let kind = name
                .strip_prefix("tokenizer.chat_template")
                .and_then(|rest| if rest.is_empty() { Some("default") } else { rest.strip_prefix('.') });
            manners
                .templates
                .extend(kind.zip(keys.text(name)).map(|(kind, template)| (kind.into(), template.into())));
        }
        Ok(Self { json: tokenizer_json(keys, family)?, manners: Some(manners.completed(family)) })
    }

    /// As transformers and [`open`](Self::open) read them.
    pub fn write(&self, folder: &Path) -> Result<()> {
        write_atomically(&folder.join(TOKENIZER), |file| Ok(file.write_all(self.json.as_bytes())?))?;
        self.manners.as_ref().map_or(Ok(()), |manners| manners.write(folder))
    }
}

/// Empty if there is no such file.
fn read_object(path: &Path) -> Result<Map<String, Value>> {
    let read = || anyhow::Ok(serde_json::from_str(&read_small_text(path, LARGEST_FILE)?)?);
    if path.exists() { read().with_context(|| path.display().to_string()) } else { Ok(Map::new()) }
}

/// One id, or a list of them.
fn ids(value: Option<&Value>) -> Vec<u32> {
    let all =
        value.map_or(&[][..], |value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice));
    all.iter().filter_map(|id| id.as_u64()?.try_into().ok()).collect()
}

impl Manners {
    fn of_folder(folder: &Path) -> Result<Self> {
        let [settings, generation, old_tokens, old_template, config] =
            [SETTINGS, GENERATION, OLD_TOKENS, OLD_TEMPLATE, "config.json"]
                .map(|name| read_object(&folder.join(name)));
        let (mut own, config) =
            (Self { settings: settings?, generation: generation?, ..Self::default() }, config?);
        for (key, token) in old_tokens?.into_iter().filter(|(key, _)| key.ends_with("_token")) {
            own.settings.entry(key).or_insert(token);
        }
        for key in KINDS.map(|kind| format!("{kind}_token_id")) {
            let given = config.get(&key).or_else(|| config.get("text_config")?.get(&key));
            if let Some(given) = given.filter(|given| !given.is_null()) {
                own.generation.entry(key).or_insert(given.clone());
            }
        }
        match own.settings.remove("chat_template").or(old_template?.remove("chat_template")) {
            None | Some(Value::Null) => {}
            Some(Value::String(template)) => _ = own.templates.insert("default".into(), template),
            Some(named) => {
                let entry = |entry: &Value| {
                    Some((entry["name"].as_str()?.into(), entry["template"].as_str()?.into()))
                };
                let templates = named.as_array().and_then(|entries| entries.iter().map(entry).collect());
                own.templates =
                    templates.with_context(|| format!("`chat_template` in {SETTINGS} is not a template"))?;
            }
        }
        if folder.join(TEMPLATE).exists() {
            own.templates.insert(
                "default".into(),
                read_small_text(&folder.join(TEMPLATE), LARGEST_FILE).context(TEMPLATE)?,
            );
        }
        let model = Some(folder.join(SENTENCE_PIECE)).filter(|path| path.exists());
        own.sentence_piece =
            model.map(|path| read_small_file(&path, LARGEST_FILE)).transpose().context(SENTENCE_PIECE)?;
        Ok(own)
    }

    /// The oldest runs, and some GGUF files, name no token at all.
    fn completed(mut self, family: &Family) -> Self {
        for (kind, token) in KINDS.iter().zip(family.version_1.iter().flat_map(|own| own.marks)) {
            if self.token(kind).is_none() {
                self.settings.insert(format!("{kind}_token"), token.into());
            }
        }
        self
    }

    /// The special token of this `kind`, such as `eos`.
    pub fn token(&self, kind: &str) -> Option<&str> {
        let value = self.settings.get(&format!("{kind}_token"))?;
        value.as_str().or(value["content"].as_str())
    }

    pub fn id(&self, kind: &str) -> Option<u32> {
        ids(self.generation.get(&format!("{kind}_token_id"))).first().copied()
    }

    pub fn stops(&self) -> Vec<u32> {
        ids(self.generation.get("eos_token_id"))
    }

    pub fn add_stops(&mut self, more: impl IntoIterator<Item = u32>) {
        let mut stops = self.stops();
        for id in more {
            if !stops.contains(&id) {
                stops.push(id);
            }
        }
        match stops[..] {
            [] => None,
            [only] => self.generation.insert("eos_token_id".into(), only.into()),
            _ => self.generation.insert("eos_token_id".into(), stops.into()),
        };
    }

    /// Gives each special token both its text and its id, from whichever the files had.
    pub(super) fn resolve(&mut self, tokenizer: &tokenizers::Tokenizer) -> Result<()> {
        for kind in KINDS {
            let by_text = self.token(kind).and_then(|token| tokenizer.token_to_id(token));
            let Some((id, token)) =
                by_text.or(self.id(kind)).and_then(|id| Some((id, tokenizer.id_to_token(id)?)))
            else {
                ensure!(kind != "eos", "no file of the model says which token ends a text");
                continue;
            };
            if by_text.is_none() {
                self.settings.insert(format!("{kind}_token"), token.into());
            }
            match kind {
                "eos" => self.add_stops([id]),
                _ => _ = self.generation.entry(format!("{kind}_token_id")).or_insert(id.into()),
            }
        }
        Ok(())
    }

    fn write(&self, folder: &Path) -> Result<()> {
        let mut settings = self.settings.clone();
        // The plain class takes `tokenizer.json` as it is, where a family's would build it again.
        settings.insert("tokenizer_class".into(), "PreTrainedTokenizerFast".into());
        settings.insert("model_input_names".into(), json!(["input_ids", "attention_mask"]));
        settings.remove("auto_map");
        let (usual, is_alone) = (self.templates.get("default"), self.templates.len() == 1);
        if let Some(template) = usual.filter(|_| is_alone) {
            settings.insert("chat_template".into(), template.as_str().into());
        } else if !self.templates.is_empty() {
            let named =
                self.templates.iter().map(|(name, template)| json!({ "name": name, "template": template }));
            settings.insert("chat_template".into(), named.collect());
        }
        let [settings, generation] =
            [settings, self.generation.clone()].map(|object| format!("{:#}\n", Value::from(object)));
        let files = [
            (SETTINGS, Some(settings.as_bytes())),
            (GENERATION, Some(generation.as_bytes())),
            (TEMPLATE, usual.filter(|_| is_alone).map(String::as_bytes)),
            (SENTENCE_PIECE, self.sentence_piece.as_deref()),
        ];
        let mut present = files.into_iter().filter_map(|(name, bytes)| Some((folder.join(name), bytes?)));
        present.try_for_each(|(path, bytes)| write_atomically(&path, |file| Ok(file.write_all(bytes)?)))
    }
}
