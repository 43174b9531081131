//! The program under test, and its side of the protocol.
//!
//! It is started anew for each batch of cases, and its input is then closed. So it need not flush its output, and may
//! read everything before it answers.

use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use optim_conformance::case::Case;
use optim_conformance::replay::trimmed;
use serde::Deserialize;
use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System};
use wait_timeout::ChildExt;

/// Far more than the largest case's answer, with every digit of every weight.
const LONGEST_LINE: u64 = 16 << 20;
const LAST_WORDS: usize = 1500;

pub struct Subject<'a> {
    /// A shell command.
    pub text: &'a str,
    /// How long it may stay silent.
    pub patience: Duration,
}

#[derive(Clone, Debug)]
pub enum Answer {
    Weights(Vec<f64>),
    Error(String),
    Unsupported(String),
}

impl Answer {
    fn parse(line: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Keys {
            weights: Option<Vec<Option<f64>>>,
            error: Option<String>,
            unsupported: Option<String>,
        }
        // Python's `json` writes these words, which are a wrong answer and not a broken one.
        let lenient = || {
            String::from_utf8_lossy(line)
                .replace("-Infinity", "NaN")
                .replace("Infinity", "NaN")
                .replace("NaN", "null")
        };
        let shortened = |text: String| text.chars().take(200).collect();
        ensure!(line.starts_with(b"{"), "it is not a JSON object");
        Ok(match serde_json::from_slice(line).or_else(|_| serde_json::from_str(&lenient()))? {
            Keys { weights: Some(weights), error: None, unsupported: None } => {
                Self::Weights(weights.into_iter().map(|weight| weight.unwrap_or(f64::NAN)).collect())
            }
            Keys { weights: None, error: Some(error), unsupported: None } => Self::Error(shortened(error)),
            Keys { weights: None, error: None, unsupported: Some(why) } => Self::Unsupported(shortened(why)),
            _ => bail!("it needs exactly one of `weights`, `error` and `unsupported`"),
        })
    }
}

impl Subject<'_> {
    pub fn ask(&self, cases: &[&Case]) -> Result<Vec<Answer>> {
        if cases.is_empty() {
            return Ok(Vec::new());
        }
        let lines = cases.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>()?;
        let spawned =
            shell(self.text).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.context("cannot start a shell for the command")?;
        let (Some(input), Some(output), Some(errors)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            unreachable!("all three are pipes");
        };
        // A command that stops reading shows in its answers, so a failed write needs no report of its own.
        thread::spawn(move || {
            let mut input = BufWriter::new(input);
            lines.iter().try_for_each(|line| writeln!(input, "{line}"))
        });
        let last_words = tail_of(errors);
        self.listen(&mut child, &lines_of(output), cases).map_err(|error| {
            kill_with_descendants(&mut child);
            match last_words.recv_timeout(Duration::from_secs(1)) {
                Ok(words) if !words.is_empty() => {
                    anyhow!("{error:#}\nIts standard error ended with:\n{words}")
                }
                _ => error,
            }
        })
    }

    fn listen(&self, child: &mut Child, lines: &Receiver<Vec<u8>>, cases: &[&Case]) -> Result<Vec<Answer>> {
        let (mut answers, seconds) = (Vec::new(), self.patience.as_secs());
        let place = |answered: usize| match cases.get(answered) {
            Some(case) => format!(
                "after {answered} of {} answers. The next case was {}\nFor each line of its standard input, it \
                 must print a line such as {{\"weights\":[…]}}: see docs/conformance.md",
                cases.len(),
                excerpt(case)
            ),
            None => "after its last answer, though its input was closed".into(),
        };
        let hung =
            |answered| anyhow!("the command was silent for {seconds} s, the --timeout, {}", place(answered));
        loop {
            let line = match lines.recv_timeout(self.patience) {
                Ok(line) => line,
                Err(RecvTimeoutError::Timeout) => return Err(hung(answers.len())),
                Err(RecvTimeoutError::Disconnected) => break,
            };
            let start: String = String::from_utf8_lossy(&line).chars().take(100).collect();
            let number = answers.len() + 1;
            answers.push(Answer::parse(&line).with_context(|| {
                format!("line {number} of the command's output, {start:?}, is no answer")
            })?);
            ensure!(
                answers.len() <= cases.len(),
                "the command gave more answers than the {} cases",
                cases.len()
            );
        }
        let status = child.wait_timeout(self.patience)?.ok_or_else(|| hung(answers.len()))?;
        ensure!(
            status.success() && answers.len() == cases.len(),
            "the command ended with {status} {}",
            place(answers.len())
        );
        Ok(answers)
    }
}

fn excerpt(case: &Case) -> String {
    let line = serde_json::to_string(case).unwrap_or_default();
    if line.len() > 300 { format!("{line:.300}…") } else { line }
}

fn shell(text: &str) -> Command {
    let mut command = Command::new(if cfg!(windows) { "cmd" } else { "sh" });
    #[cfg(windows)]
    std::os::windows::process::CommandExt::raw_arg(command.args(["/S", "/C"]), format!("\"{text}\""));
    #[cfg(not(windows))]
    command.args(["-c", text]);
    command
}

/// The lines that are not blank.
fn lines_of(output: impl Read + Send + 'static) -> Receiver<Vec<u8>> {
    let (sender, lines) = mpsc::sync_channel(4);
    thread::spawn(move || {
        let (mut output, mut line) = (BufReader::new(output), Vec::new());
        while output.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line).is_ok_and(|len| len > 0) {
            if !trimmed(&line).is_empty() && sender.send(trimmed(&line).to_vec()).is_err() {
                return;
            }
            line.clear();
        }
    });
    lines
}

/// The end of the stream, once it is closed.
fn tail_of(mut errors: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, tail) = mpsc::channel();
    thread::spawn(move || {
        let (mut kept, mut piece) = (Vec::new(), [0; 8192]);
        while let Ok(len @ 1..) = errors.read(&mut piece) {
            kept.extend_from_slice(&piece[..len]);
            kept.drain(..kept.len().saturating_sub(LAST_WORDS));
        }
        let is_shown = |letter: &char| !letter.is_control() || letter.is_whitespace();
        sender.send(String::from_utf8_lossy(&kept).trim().chars().filter(is_shown).collect())
    });
    tail
}

/// The child is a shell, and what hangs is usually a child of that.
fn kill_with_descendants(child: &mut Child) {
    let mut system = System::new();
    system.refresh_processes_specifics(ProcessesToUpdate::All, true, ProcessRefreshKind::nothing());
    let is_running = matches!(child.try_wait(), Ok(None));
    let mut waiting = Vec::from_iter(is_running.then(|| Pid::from_u32(child.id())));
    _ = child.kill();
    while let Some(parent) = waiting.pop() {
        for process in system.processes().values().filter(|process| process.parent() == Some(parent)) {
            waiting.push(process.pid());
            process.kill();
        }
    }
    _ = child.wait();
}
