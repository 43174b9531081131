//! `demo-gpt export`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use gpt_formats::atomic::{
    check_space, finish_replacing, folder_of, is_new_or_empty, names_in, replace_files, write_atomically,
    write_text,
};
use gpt_formats::chat::{Modelfile, from_line};
use gpt_formats::tensors::Encoding;
use gpt_formats::{families, hub, pretrained};

use super::output::print;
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
        families::of(&origin.config).is_some(),
        "other programs have no class for a model that `train` made"
    );
    let is_same =
        out.canonicalize().is_ok_and(|out| origin.path.canonicalize().is_ok_and(|path| path == out));
    ensure!(
        !is_same && !run::holds_run(out),
        "--out {} holds a run, or the model itself: give another place",
        out.display()
    );
    finish_replacing(folder_of(out))?;
    let is_free = if *to == Target::Gguf { !out.exists() } else { is_new_or_empty(out)? };
    ensure!(is_free || *overwrite, "{} is there already: replace it with --overwrite", out.display());
    let (elements, bytes) = encoding.block();
    check_space(
        out,
        if *to == Target::Peft { 0 } else { origin.config.parameters() / elements as u64 * bytes as u64 },
    )?;
    match to {
        Target::Gguf => to_gguf(&origin, encoding, out, *overwrite)?,
        Target::Peft => to_peft(&origin, encoding, out)?,
        Target::Hf => to_folder(&origin, encoding, out)?,
    }
    print(format!("wrote {}", out.display()))
}

/// Whatever else of a model `out` holds would be read with the new one, so it goes.
fn replace_model(out: &Path, fill: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let stale: Vec<_> = names_in(out)?.into_iter().filter(|name| pretrained::is_model_file(name)).collect();
    replace_files(out, "export", &stale, fill)
}

fn to_folder(origin: &Origin, encoding: Encoding, out: &Path) -> Result<()> {
    let tokenizer = template::tokenizer_to_export(origin)?;
    let (files, config) =
        tokenizer.files().zip(tokenizer.config()).context("the model has no tokenizer.json")?;
    replace_model(out, |folder| {
        files.write(folder)?;
        pretrained::write_folder(folder, &origin.config, origin.weights.as_ref(), encoding, config)
    })
}

fn to_peft(origin: &Origin, encoding: Encoding, out: &Path) -> Result<()> {
    let settings = origin.settings.as_ref().filter(|settings| settings.model.lora_rank.is_some());
    let settings = settings.context("only a run of `--method lora` has adapters")?;
    let (base, checkpoint) = (&settings.finetuning()?.pretrained, run::open_model(&origin.path)?);
    let (name, tokenizer) = (
        hub::name_of(base).unwrap_or_else(|| base.display().to_string()),
        template::tokenizer_to_export(origin)?,
    );
    replace_model(out, |folder| {
        tokenizer.files().map_or(Ok(()), |files| files.write(folder))?;
        pretrained::write_peft(folder, &settings.model, &checkpoint, encoding, &name)
    })
}

fn to_gguf(origin: &Origin, encoding: Encoding, out: &Path, overwrite: bool) -> Result<()> {
    ensure!(!out.is_dir(), "{} is a folder: name the file, as in model.gguf", out.display());
    let mut tokenizer = template::tokenizer_to_export(origin)?;
    let format = template::format_to_export(origin, &mut tokenizer)?;
    let name =
        out.file_name().and_then(|name| name.to_str()).context("--out must name a file, in Unicode")?;
    let (from, start) = (from_line(name), pretrained::added_start(&tokenizer, format.as_ref())?);
    // Another model's Modelfile stays.
    let usual = out.with_file_name("Modelfile");
    let old = usual.exists().then(|| std::fs::read(&usual)).transpose();
    let old = old.with_context(|| format!("cannot read {}", usual.display()))?;
    let is_ours = |old: Vec<u8>| {
        from.as_ref().is_ok_and(|from| String::from_utf8_lossy(&old).contains(from.trim_end()))
    };
    let beside = if old.is_none_or(is_ours) { "Modelfile".into() } else { format!("{name}.Modelfile") };
    let (path, start) = (out.with_file_name(&beside), tokenizer.decode(start.as_slice())?);
    let modelfile = from.and_then(|from| {
        let Some(format) = &format else { return Ok(from) };
        let Modelfile { text, without_tools } =
            Modelfile::new(format, &tokenizer, &start).context("Ollama cannot follow the chat template")?;
        without_tools.iter().for_each(|why| {
            eprintln!("note: Ollama will refuse tools, as it cannot follow the chat template there: {why:#}")
        });
        Ok(from + &text)
    });
    let is_same =
        modelfile.as_ref().is_ok_and(|text| std::fs::read(&path).is_ok_and(|old| old == text.as_bytes()));
    ensure!(
        overwrite || is_same || !path.exists(),
        "{} is there already: replace it with --overwrite",
        path.display()
    );

    replace_files(folder_of(out), name, std::slice::from_ref(&beside), |staging| {
        write_atomically(&staging.join(name), |file| {
            let notes = pretrained::write_gguf(
                file,
                &origin.config,
                origin.weights.as_ref(),
                encoding,
                &tokenizer,
                format.as_ref(),
            )?;
            notes.iter().for_each(|note| eprintln!("note: {note}"));
            Ok(())
        })?;
        pretrained::check_tokens(&staging.join(name), &tokenizer, format.as_ref())?;
        modelfile.as_ref().map_or(Ok(()), |text| write_text(&staging.join(&beside), text))
    })?;
    match modelfile {
        Ok(_) => eprintln!("for Ollama: ollama create NAME -f {}", path.display()),
        Err(why) => eprintln!("note: no Modelfile is written, and llama.cpp needs none: {why:#}"),
    }
    Ok(())
}
