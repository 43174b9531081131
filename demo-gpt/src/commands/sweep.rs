//! `demo-gpt sweep`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Parser;
use gpt_engine::choice::DeviceChoice;
use gpt_engine::workspace::Room;
use gpt_formats::atomic::write_atomically;

use super::output::one_line;
use super::{Command, CommandLine};
use crate::inputs::finetune::Inputs;
use crate::run::{Claim, INTERRUPTED_STATUS};
use crate::sweep::{Experiment, Launcher, RESULTS_FILE, Results, Run, experiment_files, run_all};
use crate::{inputs, memory, report};

/// Results of versions 1 and 2 know a file by its length and its two ends, this much of each.
const SAMPLED_BYTES: u64 = 1 << 20;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

#[derive(clap::Args)]
pub struct Arguments {
    /// Experiments' TOML files, or folders of them
    #[arg(required = true, value_name = "EXPERIMENT")]
    experiments: Vec<PathBuf>,
    /// What every run trains on, as for `train` [default: this program's own source]
    #[arg(long, value_name = "PATH", num_args = 1..)]
    data: Vec<PathBuf>,
    /// A separate validation set
    #[arg(long, value_name = "PATH", num_args = 1..)]
    val_data: Vec<PathBuf>,
    /// The pretrained model, for experiments that fine-tune, as for `finetune`
    #[arg(long, value_name = "PATH")]
    model: Option<PathBuf>,
    /// The folder for results and figures. A sweep goes on from the results that are there
    #[arg(long, value_name = "DIR", default_value = "runs/sweep")]
    out: PathBuf,
    /// Runs at a time [default: one for each core, as far as memory allows, or one on a GPU]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    /// Where the runs go: cpu, gpu, or gpu:N from `demo-gpt devices`
    #[arg(long, default_value = "cpu")]
    device: DeviceChoice,
    /// Check the experiments, list the runs that are missing, and run nothing
    #[arg(long)]
    dry_run: bool,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    let files = experiment_files(&arguments.experiments)?;
    let experiments = files.iter().map(|file| Experiment::open(file)).collect::<Result<Vec<_>>>()?;
    report::check(&experiments)?;
    let (out, results_path) = (&arguments.out, arguments.out.join(RESULTS_FILE));
    let results = if results_path.exists() { Results::read(&results_path)? } else { Results::default() };
    let (inputs, fingerprint) = arguments.inputs(results.is_old())?;
    let launcher =
        Launcher { inputs, device: arguments.device.to_string(), scratch: out.join(".unfinished") };
    let largest = check_runs(&experiments, &results, &launcher, arguments.device)?;
    memory::release_freed();
    if arguments.dry_run {
        results.check_inputs(&results_path, &fingerprint)?;
        let wanted: BTreeSet<_> =
            experiments.iter().flat_map(|experiment| experiment.runs(&results)).collect();
        wanted.iter().filter(|run| results.get(run).is_none()).try_for_each(super::output::print)?;
        return Ok(ExitCode::SUCCESS);
    }

    let _claim = Claim::take(out)?;
    let is_new = !results_path.exists();
    let copies = experiments.iter().map(|experiment| copy_to_make(experiment, out, is_new));
    let copies = copies.collect::<Result<Vec<_>>>()?;
    let mut results = Results::open_for_appending(&results_path, &fingerprint)?;
    for (path, text) in copies.into_iter().flatten() {
        write_atomically(&path, |file| Ok(file.write_all(text.as_bytes())?))?;
    }
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let fitting = memory::available(arguments.device)?.map_or(cores, |bytes| (bytes / largest) as usize);
    let by_default = if arguments.device == DeviceChoice::Cpu { fitting.clamp(1, cores) } else { 1 };
    ctrlc::set_handler(|| INTERRUPTED.store(true, Ordering::Relaxed))?;
    let jobs = arguments.jobs.map_or(by_default, usize::from);
    if !run_all(&experiments, (&mut results, &results_path), &launcher, jobs, &INTERRUPTED)? {
        eprintln!("stopped: the same command goes on from here");
        return Ok(ExitCode::from(INTERRUPTED_STATUS));
    }
    _ = fs::remove_dir(&launcher.scratch);
    super::output::print(report::write(&experiments, &results, out)?)?;
    Ok(ExitCode::SUCCESS)
}

impl Arguments {
    /// The flags that give a run its files, and a fingerprint of those files that ignores their place.
    fn inputs(&self, samples: bool) -> Result<(Vec<OsString>, String)> {
        let (mut flags, mut checksum, mut bytes) = (Vec::new(), flate2::Crc::new(), 0);
        let model = self.model.as_deref().map(gpt_formats::hub::resolve).transpose()?;
        let given =
            [("--data", &self.data[..]), ("--val-data", &self.val_data), ("--model", model.as_slice())];
        for (flag, names) in given.into_iter().filter(|(_, names)| !names.is_empty()) {
            flags.push(flag.into());
            checksum.update(flag.as_bytes());
            for name in names {
                flags.push(std::path::absolute(name)?.into());
            }
            for path in crate::inputs::expand(names)? {
                ensure!(path.is_file(), "{} is read by every run, so it must be a file", path.display());
                bytes += path.metadata()?.len();
                if samples {
                    sample(&path, &mut checksum)
                        .with_context(|| format!("cannot read {}", path.display()))?;
                } else {
                    checksum.update(&gpt_formats::checksum::of_file(&path)?.to_le_bytes());
                }
            }
        }
        if self.data.is_empty() {
            checksum.update(
                std::io::read_to_string(flate2::bufread::GzDecoder::new(inputs::OWN_SOURCE))?.as_bytes(),
            );
        }
        Ok((flags, format!("{bytes}-{:08x}", checksum.sum())))
    }
}

fn sample(path: &Path, checksum: &mut flate2::Crc) -> std::io::Result<()> {
    let (mut file, mut ends) = (File::open(path)?, Vec::new());
    let len = file.metadata()?.len();
    for start in [0, len.saturating_sub(SAMPLED_BYTES)] {
        file.seek(SeekFrom::Start(start))?;
        Read::by_ref(&mut file).take(SAMPLED_BYTES).read_to_end(&mut ends)?;
    }
    checksum.update(&ends);
    Ok(())
}

/// The folder keeps a copy of each experiment, so that `report` needs nothing else.
fn copy_to_make<'a>(
    experiment: &'a Experiment,
    out: &Path,
    is_new: bool,
) -> Result<Option<(PathBuf, &'a str)>> {
    let path = out.join(format!("{}.toml", experiment.name));
    if path.canonicalize().ok() == Some(experiment.path.canonicalize()?) {
        return Ok(None);
    }
    ensure!(!is_new || !path.exists(), "the sweep would replace {}: give another --out", path.display());
    Ok(Some((path, &experiment.text)))
}

/// Refuses any run that its command would. Returns the most memory that one of them needs.
fn check_runs(
    experiments: &[Experiment],
    results: &Results,
    launcher: &Launcher,
    device: DeviceChoice,
) -> Result<u64> {
    let (mut opened, mut largest, available) = (BTreeMap::new(), 1, memory::available(device)?);
    for experiment in experiments {
        for run in experiment.runs(&Results::default()) {
            let needed = check_run(&results.comparable(&run), launcher, &mut opened, device, available);
            largest = largest.max(needed.with_context(|| format!("{}: `{run}`", experiment.path.display()))?);
        }
    }
    Ok(largest)
}

/// What a run's settings need to know of its data.
enum Opened {
    Vocabulary(usize),
    Room(Room),
}

/// `opened` has each way of reading the data that has been tried.
fn check_run(
    run: &Run,
    launcher: &Launcher,
    opened: &mut BTreeMap<Run, Opened>,
    device: DeviceChoice,
    available: Option<u64>,
) -> Result<u64> {
    let words = ["demo-gpt".into()].into_iter().chain(run.arguments()).map(OsString::from);
    let parsed = CommandLine::try_parse_from(words.chain(launcher.inputs.clone()));
    let command =
        parsed.map_err(|error| anyhow!("{}", one_line(&error).trim_start_matches("error: ")))?.command;
    for flag in ["val-tokens", "val-examples"] {
        let count = run.flags.get(flag).and_then(|count| count.number());
        ensure!(count != Some(0.0), "a sweep compares validation losses, so --{flag} cannot be 0");
    }
    let mut reading = run.clone();
    let affects_reading = [
        "model",
        "tokenizer",
        "vocab",
        "context",
        "val-tokens",
        "text-field",
        "encoding",
        "examples",
        "val-examples",
        "prompt-field",
        "answer-field",
        "template",
        "pick",
        "split",
        "prompt",
        "system",
        "max-bad-rows",
        "defaults",
    ];
    reading.flags.retain(|name, _| affects_reading.contains(&name.as_str()));
    let settings = match command {
        Command::Train(arguments) => {
            let flags = &arguments.flags;
            let vocabulary = match opened.get(&reading) {
                Some(Opened::Vocabulary(vocabulary)) => *vocabulary,
                _ => inputs::resolve(flags, 1, &|_| Ok(1))?.tokenizer.vocabulary(),
            };
            opened.insert(reading, Opened::Vocabulary(vocabulary));
            inputs::without_data(flags, vocabulary)?
        }
        Command::Finetune(arguments) => {
            let flags = &arguments.flags;
            let origin = flags.open_model()?;
            let settings = flags.settings(&origin)?;
            let room = match opened.get(&reading) {
                Some(Opened::Room(room)) => *room,
                _ => {
                    let tokenizer = &mut settings.open_tokenizer()?;
                    Inputs::resolve(settings.clone(), flags, &origin, tokenizer, available)?.settings.room()
                }
            };
            opened.insert(reading, Opened::Room(room));
            settings.with_room(room)
        }
        _ => bail!("a sweep cannot run this command"),
    };
    memory::check_fits(&settings, device, true, available)?;
    Ok(memory::Estimate::of(&settings, device, 0, true)?.total())
}
