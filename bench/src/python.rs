//! Runs `peers.py`, a fresh process for each contender.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::timing::Contender;

const FOLDER: &str = env!("CARGO_MANIFEST_DIR");

pub struct Python(PathBuf);

fn run(command: &mut Command) -> Result<()> {
    let output =
        command.stderr(Stdio::inherit()).output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed");
    Ok(())
}

impl Python {
    /// The given interpreter, or one in a virtual environment under `target`, which is made on first use.
    pub fn new(given: Option<PathBuf>) -> Result<Self> {
        if let Some(python) = given {
            return Ok(Self(python));
        }
        let environment = Path::new(FOLDER).join("../target/peers");
        let python = environment.join(if cfg!(windows) { "Scripts/python.exe" } else { "bin/python" });
        if !python.exists() {
            eprintln!(
                "installing PyTorch and Optax, several gigabytes, into target/peers; --python names your own"
            );
            run(Command::new("python3").args(["-m", "venv"]).arg(&environment))?;
        }
        run(Command::new(&python)
            .args(["-m", "pip", "install", "--quiet", "-r"])
            .arg(Path::new(FOLDER).join("requirements.txt")))?;
        Ok(Self(python))
    }

    pub fn contender(&self, name: &str, sizes: &[usize]) -> Result<Contender> {
        let mut command = Command::new(&self.0);
        command
            .arg(Path::new(FOLDER).join("peers.py"))
            .arg(rayon::current_num_threads().to_string())
            .arg(name);
        // Where these are set for an old OpenBLAS's sake, they would hold a new one back.
        command.env_remove("OPENBLAS_CORETYPE").env_remove("OPENBLAS_L2_SIZE");
        command.args(sizes.iter().map(usize::to_string)).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut peer = Peer(command.spawn().with_context(|| format!("cannot run {command:?}"))?);
        let mut answers = BufReader::new(peer.0.stdout.take().context("peers.py has no output")?).lines();
        let mut answer = move || {
            answers
                .next()
                .with_context(|| format!("{command:?} failed"))?
                .context("cannot read from peers.py")
        };
        answer()?;
        Ok(Box::new(move || {
            writeln!(peer.process().stdin.as_mut().context("peers.py has no input")?)?;
            Ok(answer()?.parse()?)
        }))
    }
}

/// Ends with its contender, so that its memory is free for the next.
struct Peer(Child);

impl Peer {
    fn process(&mut self) -> &mut Child {
        &mut self.0
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
