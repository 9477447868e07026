//! A scratch folder in which to run the command, and the small problems that the tests solve.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::OnceLock;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

pub const MVBSDE: &str = env!("CARGO_BIN_EXE_mvbsde");

/// The files of a finished run.
pub const RUN_FILES: [&str; 6] = [
    "problem.json",
    "result.json",
    "stages.csv",
    "paths.npz",
    "model.safetensors",
    "report.html",
];

/// Y is the sum of X. It has a pair term, a moment, an observed quantity and a known solution.
pub fn tiny_problem() -> Value {
    json!({
        "name": "Tiny",
        "params": { "a": 1 },
        "horizon": 1,
        "noise": 2,
        "mean_field": { "crowd": "E(exp(-norm2(x - x')))", "centre": "E(x[0])" },
        "forward": {
            "x": { "initial": "normal(2)", "drift": "[1, -1] * (crowd + centre)", "diffusion": "a" }
        },
        "backward": { "y": { "terminal": "sum(x)" } },
        "observe": { "gap": "x[0] - y" },
        "exact": { "y": "sum(x)", "Z(y)": "a * ones(2)" },
        "solver": {
            "stages": 2, "iterations": 10, "fit_iterations": 10, "steps": 4,
            "particles": 128, "batch": 64, "hidden": [8]
        }
    })
}

/// A temporary working folder that holds `tiny.json`.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        let scratch = Self(TempDir::new().unwrap());
        scratch.write("tiny.json", format!("{:#}", tiny_problem()));
        scratch
    }

    /// One that also holds, in `run`, a copy of one finished solve of `tiny.json`.
    pub fn with_run() -> Self {
        static SOLVED: OnceLock<Vec<Vec<u8>>> = OnceLock::new();
        let files = SOLVED.get_or_init(|| {
            let first = Self::new();
            first
                .run("solve tiny.json --out run --track-errors")
                .succeeds();
            first.run_files("run")
        });
        let scratch = Self::new();
        fs::create_dir(scratch.path("run")).unwrap();
        for (name, bytes) in RUN_FILES.iter().zip(files) {
            scratch.write(&format!("run/{name}"), bytes);
        }
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn bytes(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.bytes(name)).unwrap()
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.bytes(name)).unwrap()
    }

    pub fn run_files(&self, folder: &str) -> Vec<Vec<u8>> {
        RUN_FILES
            .map(|name| self.bytes(&format!("{folder}/{name}")))
            .to_vec()
    }

    /// Any program, to be run in this folder.
    pub fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.0.path()).stdin(Stdio::null());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// mvbsde with these arguments, quoted as in a shell.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.program(MVBSDE);
        command.args(shlex::split(arguments).unwrap());
        command
    }

    pub fn run(&self, arguments: &str) -> Ended {
        Ended::of(&mut self.command(arguments))
    }

    /// Starts mvbsde, and returns once it has written `file`.
    pub fn run_until(&self, arguments: &str, file: &str) -> Running {
        let mut running = Running(Some(self.command(arguments).spawn().unwrap()));
        while !self.path(file).exists() {
            if running.child().try_wait().unwrap().is_some() {
                panic!("it ended too early: {}", running.wait().stderr);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        running
    }

    pub fn python(&self, script: &str) -> Ended {
        let installed = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/python/bin/python");
        let python = std::env::var_os("MVBSDE_PYTHON").map(PathBuf::from);
        let python = python.or(installed.exists().then_some(installed));
        Ended::of(
            self.program(python.unwrap_or("python3".into()))
                .args(["-c", script]),
        )
    }
}

/// A process that is killed if its test ends first.
pub struct Running(Option<Child>);

impl Running {
    fn child(&mut self) -> &mut Child {
        self.0.as_mut().unwrap()
    }

    #[cfg(unix)]
    pub fn signal(mut self, name: &str) -> Self {
        let kill = format!("kill -s {name} {}", self.child().id());
        Ended::of(Command::new("sh").args(["-c", &kill])).succeeds();
        self
    }

    pub fn kill(mut self) -> Ended {
        self.child().kill().unwrap();
        self.wait()
    }

    pub fn wait(mut self) -> Ended {
        self.0.take().unwrap().wait_with_output().unwrap().into()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(mut child) = self.0.take() {
            child.kill().ok();
            child.wait().ok();
        }
    }
}

#[must_use]
pub struct Ended {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Ended {
    fn from(output: Output) -> Self {
        Self {
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }
}

impl Ended {
    pub fn of(command: &mut Command) -> Self {
        let missing = format!("{:?} does not run; try `make test`", command.get_program());
        command.output().expect(&missing).into()
    }

    /// Asserts exit code 0, and returns standard output.
    #[track_caller]
    pub fn succeeds(self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout
    }

    /// Asserts this exit code and these words on standard error, and returns standard output.
    #[track_caller]
    pub fn exits(self, code: i32, words: &[&str]) -> String {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        assert_has(&self.stderr, words);
        self.stdout
    }
}

#[track_caller]
pub fn assert_has(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "no `{word}` in:\n{text:.3000}");
    }
}

/// The cells of one column of a CSV text.
#[track_caller]
pub fn cells(csv: &str, name: &str) -> Vec<String> {
    let mut reader = csv::Reader::from_reader(csv.as_bytes());
    let index = reader
        .headers()
        .unwrap()
        .iter()
        .position(|cell| cell == name);
    let index = index.unwrap_or_else(|| panic!("no column {name} in:\n{csv:.1000}"));
    reader
        .records()
        .map(|row| row.unwrap()[index].to_owned())
        .collect()
}

/// The same as finite numbers.
#[track_caller]
pub fn numbers(csv: &str, name: &str) -> Vec<f64> {
    let numbers: Vec<f64> = cells(csv, name)
        .iter()
        .map(|cell| cell.parse().unwrap())
        .collect();
    assert!(
        numbers.iter().all(|number| number.is_finite()),
        "{numbers:?}"
    );
    numbers
}
