//! `demo-gpt export`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use gpt_formats::atomic::{fill_folder, is_new_or_empty, write_atomically};
use gpt_formats::chat::modelfile;
use gpt_formats::data::Rules;
use gpt_formats::tensors::Encoding;
use gpt_formats::{hub, pretrained};

use super::print;
use crate::inputs::template;
use crate::origin::Origin;
use crate::run;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Target {
    /// One file for llama.cpp, with an Ollama Modelfile beside it
    Gguf,
    /// A LoRA run's adapters
    Peft,
    /// A folder for transformers
    Hf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Type {
    #[value(name = "q8_0")]
    Q8_0,
    Bf16,
    F16,
    F32,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// A run's folder, or any other model that `finetune` can start from
    run: PathBuf,
    #[arg(long, value_enum)]
    to: Target,
    /// [default: q8_0 for gguf, f32 for peft, and for hf the run's own]
    #[arg(long = "type", value_enum)]
    kind: Option<Type>,
    /// The file, or a new or empty folder
    #[arg(long, value_name = "PATH")]
    out: PathBuf,
    /// Replace the files that are there
    #[arg(long)]
    overwrite: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let (Arguments { to, out, overwrite, .. }, origin) = (arguments, Origin::open(&arguments.run)?);
    let own = origin.settings.as_ref().map_or(Encoding::Bf16, |settings| settings.weights.into());
    let encoding = match (arguments.kind, to) {
        (Some(Type::Q8_0), _) | (None, Target::Gguf) => Encoding::Q8_0,
        (Some(Type::Bf16), _) => Encoding::Bf16,
        (Some(Type::F16), _) => Encoding::F16,
        (Some(Type::F32), _) | (None, Target::Peft) => Encoding::F32,
        (None, Target::Hf) => own,
    };
    ensure!(encoding != Encoding::Q8_0 || *to == Target::Gguf, "--type q8_0 is for --to gguf");
    ensure!(
        gpt_formats::families::of(&origin.config).is_some(),
        "other programs have no class for a model that `train` made"
    );
    let is_same =
        out.canonicalize().is_ok_and(|out| origin.path.canonicalize().is_ok_and(|path| path == out));
    ensure!(
        !is_same && !run::holds_run(out),
        "--out {} holds a run, or the model itself: give another place",
        out.display()
    );
    let is_free = if *to == Target::Gguf { !out.exists() } else { is_new_or_empty(out) };
    ensure!(is_free || *overwrite, "{} is there already: replace it with --overwrite", out.display());
    match to {
        Target::Gguf => to_gguf(&origin, encoding, out)?,
        Target::Peft => to_peft(&origin, encoding, out)?,
        Target::Hf => to_folder(&origin, encoding, out)?,
    }
    print(format!("wrote {}", out.display()))
}

fn to_folder(origin: &Origin, encoding: Encoding, out: &Path) -> Result<()> {
    let tokenizer = template::tokenizer_to_export(origin)?;
    let (kit, manners) =
        tokenizer.kit().zip(tokenizer.manners()).context("the model has no tokenizer.json")?;
    fill_folder(out, |folder| {
        kit.write(folder)?;
        pretrained::write_folder(folder, &origin.config, origin.weights.as_ref(), encoding, manners)
    })
}

fn to_peft(origin: &Origin, encoding: Encoding, out: &Path) -> Result<()> {
    let settings = origin.settings.as_ref().filter(|settings| settings.model.lora_rank.is_some());
    let settings = settings.context("only a run of `--method lora` has adapters")?;
    let (base, checkpoint) = (&settings.finetuning()?.pretrained, run::open_checkpoint(&origin.path)?);
    let (name, tokenizer) = (
        hub::name_of(base).unwrap_or_else(|| base.display().to_string()),
        template::tokenizer_to_export(origin)?,
    );
    fill_folder(out, |folder| {
        tokenizer.kit().map_or(Ok(()), |kit| kit.write(folder))?;
        pretrained::write_peft(folder, &settings.model, &checkpoint, encoding, &name)
    })
}

fn to_gguf(origin: &Origin, encoding: Encoding, out: &Path) -> Result<()> {
    ensure!(!out.is_dir(), "{} is a folder: name the file, as in model.gguf", out.display());
    let mut tokenizer = template::tokenizer_to_export(origin)?;
    let format = template::has_template(&tokenizer)
        .then(|| template::format(&mut tokenizer, Some(template::now()), Rules::default()))
        .transpose()?;
    let (name, mut text) = (out.file_name().unwrap_or_default().display().to_string(), String::new());
    let from = format!("FROM \"./{}\"\n", name.replace(['"', '\n'], "_"));
    out.parent()
        .map_or(Ok(()), std::fs::create_dir_all)
        .with_context(|| format!("cannot write {}", out.display()))?;
    write_atomically(out, |file| {
        let written = pretrained::write_gguf(
            file,
            &origin.config,
            origin.weights.as_ref(),
            encoding,
            &tokenizer,
            format.as_ref(),
        )?;
        written.notes.iter().for_each(|note| eprintln!("note: {note}"));
        text = format
            .as_ref()
            .map_or(Ok(String::new()), |format| modelfile(format, &tokenizer, &written.start))?;
        Ok(())
    })?;
    // Another model's Modelfile stays.
    let usual = out.with_file_name("Modelfile");
    let is_ours = !usual.exists() || std::fs::read_to_string(&usual).is_ok_and(|old| old.starts_with(&from));
    let path = if is_ours { usual } else { out.with_file_name(format!("{name}.Modelfile")) };
    write_atomically(&path, |file| Ok(write!(file, "{from}{text}")?))?;
    eprintln!("for Ollama: ollama create NAME -f {}", path.display());
    Ok(())
}
