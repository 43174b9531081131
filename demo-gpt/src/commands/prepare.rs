//! `demo-gpt prepare`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use gpt_formats::atomic::{is_new_or_empty, replace_files, write_atomically};
use gpt_formats::data::{self, Encoder, shard};
use gpt_formats::options::TextOptions;
use gpt_formats::progress::byte_progress;
use gpt_formats::tokenizer::{Tokenizer, TokenizerChoice};
use gpt_formats::units::{Count, parse_count};
use serde_json::json;

use super::output::print;

#[derive(clap::Args)]
pub struct Arguments {
    /// Files, folders or patterns of text or of rows: JSON, CSV or Parquet
    #[arg(long, value_name = "PATH", num_args = 1.., required = true)]
    data: Vec<PathBuf>,
    /// A new or empty folder for the shards
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// bytes, gpt2, bpe:N to learn N tokens from the text, or a tokenizer.json
    #[arg(long, default_value = "gpt2")]
    tokenizer: TokenizerChoice,
    #[command(flatten)]
    text: crate::settings::TextFlags,
    /// The tokens in each shard, which is held in memory until it is full
    #[arg(long, value_name = "TOKENS", default_value = "100M", value_parser = parse_count)]
    shard_tokens: u64,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

struct ShardWriter<'a> {
    folder: &'a Path,
    tokenizer: &'a Tokenizer,
    capacity: usize,
    waiting: Vec<u8>,
    shards: usize,
    tokens: u64,
}

impl ShardWriter<'_> {
    fn token_bytes(&self) -> usize {
        shard::token_bytes(self.tokenizer.vocabulary())
    }

    fn append(&mut self, mut tokens: &[u32]) -> Result<()> {
        let token_bytes = self.token_bytes();
        while !tokens.is_empty() {
            let fitting;
            (fitting, tokens) =
                tokens.split_at(tokens.len().min(self.capacity - self.waiting.len() / token_bytes));
            shard::append_tokens(&mut self.waiting, fitting, token_bytes)?;
            if self.waiting.len() == self.capacity * token_bytes {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let count = self.waiting.len() / self.token_bytes();
        if count > 0 {
            // Names sort in the order of the text only while they are equally long.
            ensure!(self.shards < 1_000_000, "that is a million shards: raise --shard-tokens");
            write_atomically(&self.folder.join(format!("shard_{:06}.bin", self.shards)), |file| {
                file.write_all(&shard::header(count as u32, self.token_bytes(), self.tokenizer.id()))?;
                Ok(file.write_all(&self.waiting)?)
            })?;
            (self.shards, self.tokens) = (self.shards + 1, self.tokens + count as u64);
            self.waiting.clear();
        }
        Ok(())
    }
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let (out, capacity) = (&arguments.out, arguments.shard_tokens);
    ensure!(
        (1..=i32::MAX as u64).contains(&capacity),
        "--shard-tokens must be between 1 and {}",
        Count(i32::MAX as u64)
    );
    let files = crate::inputs::expand(&arguments.data)?;
    if let Some(file) = files.iter().find(|file| data::is_token_file(file)) {
        anyhow::bail!("{} holds tokens already: give it to `train` as it is", file.display());
    }
    ensure!(is_new_or_empty(out)?, "{} is not a new or empty folder", out.display());
    let tokenizer =
        data::tokenizer_for(&arguments.tokenizer, data::Source::Files(&files), &arguments.text.options())?;

    // Part of a corpus must never pass for the whole.
    let (shards, tokens) = replace_files(out, "shards", &[], |folder| {
        tokenizer.files().map_or(Ok(()), |files| files.write(folder))?;
        let capacity = capacity as usize;
        let mut writer = ShardWriter {
            folder,
            tokenizer: &tokenizer,
            capacity,
            waiting: Vec::new(),
            shards: 0,
            tokens: 0,
        };
        tokenize(&files, &arguments.text.options(), &mut writer).map(|()| (writer.shards, writer.tokens))
    })?;
    if arguments.json {
        print(json!({ "tokens": tokens, "shards": shards, "vocabulary": tokenizer.vocabulary() }))
    } else {
        let plural = if shards == 1 { "" } else { "s" };
        print(format!(
            "wrote {} tokens in {shards} shard{plural}: train on them with `--data {}`",
            Count(tokens),
            out.display()
        ))
    }
}

fn tokenize(files: &[PathBuf], options: &TextOptions, writer: &mut ShardWriter<'_>) -> Result<()> {
    let progress =
        byte_progress("tokenizing", files.iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum());
    let mut encoder = Encoder::new(writer.tokenizer, options)?;
    for file in files {
        encoder.encode_file(file, &progress, &mut |tokens| writer.append(tokens))?;
    }
    progress.finish_and_clear();
    encoder.notes.iter().for_each(|note| eprintln!("note: {note}"));
    writer.flush()?;
    ensure!(writer.tokens > 0, "the data is empty");
    Ok(())
}
