use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::Value;

/// A model that trains in a moment.
pub const SMALL: &str = "--width 16 --head-size 8 --layers 1 --context 16 --sample-tokens 4";

pub fn text() -> String {
    (0..600).map(|line| format!("Line {line} of the café's menu costs {} €.\n", line * line % 97)).collect()
}

/// A temporary folder to run in, which starts with `text.txt`.
pub struct Sandbox(tempfile::TempDir);

impl Sandbox {
    pub fn new() -> Self {
        let sandbox = Self(tempfile::tempdir().unwrap());
        sandbox.write("text.txt", text());
        sandbox
    }

    /// With a copy of this folder of `tests/fixtures`, under the same name.
    pub fn with_fixture(self, name: &str) -> Self {
        let source = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
        if source.is_file() {
            self.write(name, std::fs::read(source).unwrap());
            return self;
        }
        let names = source
            .read_dir()
            .unwrap()
            .map(|entry| format!("{name}/{}", entry.unwrap().file_name().display()));
        names.fold(self, |sandbox, name| sandbox.with_fixture(&name))
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    pub fn object(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    pub fn lines(&self, name: &str) -> Vec<Value> {
        self.text(name).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn remove(&self, name: &str) {
        std::fs::remove_file(self.path(name)).unwrap();
    }

    /// The standard output of a run that succeeds.
    #[track_caller]
    pub fn says(&self, arguments: &str) -> String {
        let output = self.run(arguments);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    /// A safetensors file without its header, which has paths in it.
    pub fn tensor_bytes(&self, name: &str) -> Vec<u8> {
        let file = self.read(name);
        file[8 + u32::from_le_bytes(file[..4].try_into().unwrap()) as usize..].to_vec()
    }

    /// `launcher` and `arguments` are split at spaces.
    pub fn launch(&self, launcher: &str, arguments: &str) -> Command {
        let mut words = launcher
            .split_whitespace()
            .chain([env!("CARGO_BIN_EXE_demo-gpt")])
            .chain(arguments.split_whitespace());
        let mut command = Command::new(words.next().unwrap());
        // A mistyped path must not become a request, nor a test write outside its folder.
        command.args(words).current_dir(&self.0).env("HF_HUB_OFFLINE", "1");
        command.env("XDG_CACHE_HOME", self.path(".cache")).env("TMPDIR", self.path(""));
        command
    }

    pub fn run(&self, arguments: &str) -> Output {
        self.launch("", arguments).output().unwrap()
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        last_json(&self.run(&format!("{arguments} --json")))
    }

    /// The standard error of a run that succeeds.
    #[track_caller]
    pub fn notes(&self, arguments: &str) -> String {
        let output = self.run(arguments);
        let notes = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(output.status.success(), "{notes}");
        notes
    }

    /// The run fails, and says why in one line that holds `cause`, and nothing else.
    #[track_caller]
    pub fn refuses(&self, arguments: &str, cause: &str) {
        let error = self.fails(arguments, cause);
        assert_eq!(error.lines().count(), 1, "{error}");
    }

    /// The run fails, and its last line holds `cause`.
    #[track_caller]
    pub fn fails(&self, arguments: &str, cause: &str) -> String {
        let output = self.run(arguments);
        let error = String::from_utf8_lossy(&output.stderr).into_owned();
        let last = error.lines().last().unwrap_or_default();
        assert!(
            matches!(output.status.code(), Some(1 | 2))
                && last.starts_with("error: ")
                && last.contains(cause),
            "{arguments}: {error}"
        );
        self.assert_advises_own_flags(arguments, last, output.status.code() == Some(2));
        error
    }

    /// A refusal names no flag that its command lacks, apart from those of another command that it quotes.
    #[track_caller]
    fn assert_advises_own_flags(&self, arguments: &str, error: &str, is_of_parser: bool) {
        let (command, own) =
            (arguments.split(' ').next().unwrap(), error.split("`demo-gpt ").next().unwrap());
        if own.contains(" --") && command != "sweep" && !is_of_parser {
            let help = String::from_utf8(self.run(&format!("{command} --help")).stdout).unwrap();
            for flag in own
                .split(|own: char| !own.is_ascii_alphanumeric() && own != '-')
                .filter(|word| word.starts_with("--"))
            {
                assert!(help.split([' ', '\n']).any(|word| word == flag), "{command} has no {flag}: {error}");
            }
        }
    }
}

#[track_caller]
pub fn last_json(output: &Output) -> Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_str(String::from_utf8_lossy(&output.stdout).lines().last().unwrap()).unwrap()
}

#[track_caller]
pub fn assert_near(found: &Value, expected: f64, tolerance: f64) {
    assert!((found.as_f64().unwrap() - expected).abs() <= tolerance, "{found} is not {expected}");
}

/// Polls until `condition` holds, for at most a minute.
pub fn wait_until(condition: impl Fn() -> bool) {
    let holds = (0..60_000).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(1));
        condition()
    });
    assert!(holds, "gave up waiting");
}
