//! The stages of a `tokenizer.json` that GGUF has only a name for.

use anyhow::{Context, Result};
use serde_json::{Value, json};

pub const SPACE: &str = "▁";

/// How a byte-level tokenizer cuts a text into words, before it merges each.
pub struct Splitter {
    /// llama.cpp's names for it.
    pub names: &'static [&'static str],
    /// Without one, the words are those that the byte-level stage finds itself.
    pub pattern: Option<&'static str>,
    pub splits_digits: bool,
    pub composes: bool,
    /// Whether a word that is a token is taken without merges, and a text has a start token by default.
    pub takes_whole_words: bool,
}

const PLAIN: Splitter = Splitter {
    names: &["gpt-2"],
    pattern: None,
    splits_digits: false,
    composes: false,
    takes_whole_words: false,
};

const LLAMA_3: &str = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+";

pub const SPLITTERS: [Splitter; 6] = [
    PLAIN,
    Splitter { names: &["smollm", "starcoder", "refact"], splits_digits: true, ..PLAIN },
    Splitter {
        names: &["llama-bpe", "llama3", "llama-v3", "falcon3"],
        pattern: Some(LLAMA_3),
        takes_whole_words: true,
        ..PLAIN
    },
    Splitter { names: &["dbrx", "smaug-bpe"], pattern: Some(LLAMA_3), ..PLAIN },
    Splitter {
        names: &["qwen2", "deepseek-r1-qwen"],
        pattern: Some(
            r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+",
        ),
        composes: true,
        ..PLAIN
    },
    Splitter {
        names: &["tekken", "pixtral"],
        pattern: Some(concat!(
            r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+|",
            r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*|",
            r"\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+",
        )),
        takes_whole_words: true,
        ..PLAIN
    },
];

impl Splitter {
    pub fn named(name: &str) -> Result<&'static Self> {
        let found = SPLITTERS.iter().find(|splitter| splitter.names.contains(&name));
        found.with_context(|| {
            format!("`tokenizer.ggml.pre` is `{}`, which is not supported", name.escape_debug())
        })
    }

    /// The one that a `tokenizer.json` has in its `pre_tokenizer`.
    pub fn of(stage: &Value, takes_whole_words: bool) -> Result<&'static Self> {
        let steps = stage["pretokenizers"].as_array().map_or(std::slice::from_ref(stage), Vec::as_slice);
        let pattern = steps.iter().find_map(|step| step["pattern"]["Regex"].as_str());
        let splits_digits =
            steps.iter().any(|step| step["type"] == "Digits" && step["individual_digits"] == true);
        let is_plain = steps.len() == 1 + usize::from(pattern.is_some() || splits_digits)
            && steps
                .last()
                .is_some_and(|last| last["type"] == "ByteLevel" && last["add_prefix_space"] != true);
        let found = SPLITTERS
            .iter()
            .filter(|known| is_plain && known.pattern == pattern && known.splits_digits == splits_digits)
            .min_by_key(|known| known.takes_whole_words != takes_whole_words);
        found.context("GGUF has no name that we know for the way in which this tokenizer finds words")
    }

    pub fn stages(&self) -> Value {
        let bytes = json!({ "type": "ByteLevel", "add_prefix_space": false, "trim_offsets": false, "use_regex": self.pattern.is_none() });
        let digits = self.splits_digits.then(|| json!({ "type": "Digits", "individual_digits": true }));
        let words = self.pattern.map(|pattern| json!({ "type": "Split", "pattern": { "Regex": pattern }, "behavior": "Isolated", "invert": false }));
        json!({
            "normalizer": self.composes.then(|| json!({ "type": "NFC" })),
            "pre_tokenizer": { "type": "Sequence", "pretokenizers": digits.iter().chain(&words).chain([&bytes]).collect::<Vec<_>>() },
            "decoder": bytes,
        })
    }
}

pub fn sentence_piece(adds_space: bool) -> Value {
    let replace = |from, to| json!({ "type": "Replace", "pattern": { "String": from }, "content": to });
    let (mut normalizer, mut decoders) = (
        replace(" ", SPACE),
        vec![replace(SPACE, " "), json!({ "type": "ByteFallback" }), json!({ "type": "Fuse" })],
    );
    if adds_space {
        normalizer = json!({ "type": "Sequence", "normalizers": [{ "type": "Prepend", "prepend": SPACE }, normalizer] });
        decoders.push(json!({ "type": "Strip", "content": " ", "start": 1, "stop": 0 }));
    }
    json!({ "normalizer": normalizer, "decoder": { "type": "Sequence", "decoders": decoders } })
}

/// SentencePiece as transformers has it. Only with `is_legacy` does a space follow a special token.
pub fn metaspace(adds_space: bool, is_legacy: bool) -> [(String, Value); 3] {
    let scheme = match (adds_space, is_legacy) {
        (false, _) => "never",
        (true, true) => "always",
        (true, false) => "first",
    };
    let words =
        json!({ "type": "Metaspace", "replacement": SPACE, "prepend_scheme": scheme, "split": false });
    [
        ("normalizer", Value::Null),
        ("pre_tokenizer", words),
        ("decoder", sentence_piece(adds_space)["decoder"].take()),
    ]
    .map(|(key, stage)| (key.into(), stage))
}

pub fn starting_with(token: &str, id: usize) -> Value {
    let start = json!({ "SpecialToken": { "id": token, "type_id": 0 } });
    let [first, second] = ["A", "B"].map(|text| json!({ "Sequence": { "id": text, "type_id": 0 } }));
    json!({
        "type": "TemplateProcessing",
        "single": [start, first],
        "pair": [start, first, start, second],
        "special_tokens": { token: { "id": token, "ids": [id], "tokens": [token] } },
    })
}
