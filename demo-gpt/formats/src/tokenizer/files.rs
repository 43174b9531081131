//! A tokenizer's file, and the files beside it that say how a model is to be talked to.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value, json};

use super::from_gguf::{marked_token, tokenizer_json};
use super::stages;
use crate::atomic::{folder_of, names_in, write_atomically};
use crate::families::{self, Family};
use crate::tensors::gguf::{self, Keys};
use crate::text::{read_small_file, read_small_text};

const LARGEST_FILE: u64 = 256 << 20;
pub const TOKENIZER: &str = "tokenizer.json";
const SETTINGS: &str = "tokenizer_config.json";
const GENERATION: &str = "generation_config.json";
const TEMPLATE: &str = "chat_template.jinja";
/// A folder of further templates, such as `tool_use.jinja`.
pub const NAMED_TEMPLATES: &str = "additional_chat_templates";
const SENTENCE_PIECE: &str = "tokenizer.model";
/// Older homes of the special tokens and of the template.
const OLD_TOKENS: &str = "special_tokens_map.json";
const OLD_TEMPLATE: &str = "chat_template.json";
pub const TOKENIZER_FILES: [&str; 7] =
    [TOKENIZER, SETTINGS, GENERATION, TEMPLATE, SENTENCE_PIECE, OLD_TOKENS, OLD_TEMPLATE];
const KINDS: [&str; 3] = ["bos", "eos", "pad"];

pub struct TokenizerFiles {
    /// A `tokenizer.json`.
    pub json: String,
    /// Only a pretrained model has them.
    pub config: Option<TokenizerConfig>,
}

#[derive(Clone, Default)]
pub struct TokenizerConfig {
    /// A `tokenizer_config.json`, without any template.
    pub settings: Map<String, Value>,
    /// A `generation_config.json`, which has the ids of the start token and of the stop tokens.
    pub generation: Map<String, Value>,
    /// By name. The usual one is `default`.
    pub templates: BTreeMap<String, String>,
    sentence_piece: Option<Vec<u8>>,
}

impl TokenizerFiles {
    /// `path` is a `tokenizer.json` or a GGUF file, and `family` that of its model, if that was pretrained.
    pub fn open(path: &Path, family: Option<&Family>) -> Result<Self> {
        let open = || {
            if gguf::is_gguf(path) {
                return Self::of_gguf(&gguf::open(File::open(path)?, path)?.1);
            }
            let config = family
                .map(|family| TokenizerConfig::of_folder(folder_of(path)).map(|own| own.completed(family)));
            let mut own = Self { json: read_small_text(path, LARGEST_FILE)?, config: config.transpose()? };
            if family.is_some_and(|family| family.naming.family == "llama") {
                own.rebuild_as_llama_tokenizer()?;
            }
            Ok(own)
        };
        open().with_context(|| format!("cannot use {} as a tokenizer", path.display()))
    }

    /// transformers' class of that name ignores where a SentencePiece `tokenizer.json` puts spaces, and goes by the config.
    fn rebuild_as_llama_tokenizer(&mut self) -> Result<()> {
        let Some(TokenizerConfig { settings, .. }) = &self.config else { return Ok(()) };
        let is_llamas = settings
            .get("tokenizer_class")
            .and_then(Value::as_str)
            .is_some_and(|class| class.starts_with("LlamaTokenizer"));
        if !is_llamas || self.json.contains("\"ByteLevel\"") {
            return Ok(());
        }
        let flag = |name| settings.get(name).and_then(Value::as_bool);
        let (adds_space, is_legacy) =
            (flag("add_prefix_space").unwrap_or(true), flag("legacy").unwrap_or(false));
        let mut file: Map<String, Value> = serde_json::from_str(&self.json)?;
        file.extend(stages::metaspace(adds_space, is_legacy));
        self.json = Value::from(file).to_string();
        Ok(())
    }

    pub fn of_gguf(keys: &Keys) -> Result<Self> {
        let (family, mut config) = (families::of_gguf(keys)?, TokenizerConfig::default());
        for (kind, in_gguf) in [("bos", "bos"), ("eos", "eos"), ("pad", "padding"), ("unk", "unknown")] {
            config.settings.extend(
                marked_token(keys, in_gguf).map(|(token, _)| (format!("{kind}_token"), token.into())),
            );
        }
        let stops =
            ["eos", "eot", "eom"].iter().filter_map(|kind| marked_token(keys, kind)).map(|(_, id)| id as f64);
        let listed = keys.numbers("tokenizer.ggml.eos_token_ids").unwrap_or_default().iter().copied();
        config.add_stops(stops.chain(listed).map(|id| id as u32));
        for name in keys.names() {
            let kind = name
                .strip_prefix("tokenizer.chat_template")
                .and_then(|rest| if rest.is_empty() { Some("default") } else { rest.strip_prefix('.') });
            config
                .templates
                .extend(kind.zip(keys.text(name)).map(|(kind, template)| (kind.into(), template.into())));
        }
        Ok(Self { json: tokenizer_json(keys, family)?, config: Some(config.completed(family)) })
    }

    /// As transformers and [`open`](Self::open) read them.
    pub fn write(&self, folder: &Path) -> Result<()> {
        write_atomically(&folder.join(TOKENIZER), |file| Ok(file.write_all(self.json.as_bytes())?))?;
        self.config.as_ref().map_or(Ok(()), |config| config.write(folder))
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

impl TokenizerConfig {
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
        for file in names_in(&folder.join(NAMED_TEMPLATES))? {
            if let Some(name) = file.strip_suffix(".jinja") {
                let source = read_small_text(&folder.join(NAMED_TEMPLATES).join(&file), LARGEST_FILE);
                own.templates
                    .insert(name.into(), source.with_context(|| format!("{NAMED_TEMPLATES}/{file}"))?);
            }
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
