//! A run's folder: the names of its files, and the lock that gives it to one process.

use std::fs::{File, TryLockError};
use std::io::Read;
use std::path::{Path, PathBuf};

use super::files::{cannot_write, create_folder, remove_partials};
use crate::{Error, Result};

pub const PROBLEM: &str = "problem.json";
pub const RESULT: &str = "result.json";
pub const STAGES: &str = "stages.csv";
pub const PATHS: &str = "paths.npz";
pub const MODEL: &str = "model.safetensors";
pub const REPORT: &str = "report.html";
/// A copy of the initial law's data, without its ending.
pub const DATA_STEM: &str = "initial";
pub const SWEEP_PLAN: &str = "sweep.json";
pub const SWEEP_TABLE: &str = "sweep.csv";
const LOCK: &str = ".lock";

/// Words near the start of a file that only a run writes there.
const SIGNATURES: [(&str, &str); 3] = [
    (MODEL, r#"{"__metadata__":{"mvbsde":"#),
    (STAGES, "stage,seconds,compile_seconds,"),
    (RESULT, "{\n  \"format\": "),
];

/// The first file in `path` that a solve would replace.
pub fn earlier_file(path: &Path) -> Option<&'static str> {
    let names = [RESULT, MODEL, PROBLEM, STAGES, PATHS, REPORT];
    names.into_iter().find(|name| path.join(name).exists())
}

/// Whether a run wrote the files in `path` that have a run's names, even if it is damaged.
pub fn holds_run(path: &Path) -> bool {
    SIGNATURES.iter().any(|(name, signature)| {
        let mut start = Vec::new();
        let read = File::open(path.join(name)).and_then(|it| it.take(64).read_to_end(&mut start));
        read.is_ok() && String::from_utf8_lossy(&start).contains(signature)
    })
}

/// `first`, `first-2`, `first-3` and so on.
pub fn numbered(first: &Path) -> impl Iterator<Item = PathBuf> {
    (1..).map(move |number| {
        let mut path = first.as_os_str().to_owned();
        if number > 1 {
            path.push(format!("-{number}"));
        }
        PathBuf::from(path)
    })
}

/// Those of the [`numbered`] folders that exist, in order. Some may have been deleted.
pub fn existing_numbered(first: &Path) -> Vec<PathBuf> {
    let siblings = first.parent().and_then(|parent| parent.read_dir().ok());
    let prefix = format!("{}-", first.file_name().unwrap_or_default().display());
    let number = |path: &Path| -> Option<usize> {
        let name = path.file_name()?.to_str()?;
        name.strip_prefix(&prefix)?.parse().ok()
    };
    let paths = siblings.into_iter().flatten().flatten();
    let paths = paths.map(|entry| entry.path());
    let mut paths: Vec<_> = paths
        .filter(|path| path == first || number(path).is_some())
        .collect();
    paths.sort_by_key(|path| number(path));
    paths
}

/// A folder that only this process may write. The system releases it when the process dies.
pub struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    /// Creates the folder if need be, and locks it.
    pub fn lock(path: &Path) -> Result<Self> {
        Self::try_lock(path)?.ok_or_else(|| {
            Error::Input(format!(
                "{} is in use by another mvbsde. Wait for it to end, or choose another folder.",
                path.display()
            ))
        })
    }

    /// Locks the first of the [`numbered`] folders that neither holds a run nor is in use.
    pub fn lock_unused(first: &Path) -> Result<Self> {
        let unused = |path: &Path| {
            !path.is_file() && !path.join(SWEEP_PLAN).exists() && earlier_file(path).is_none()
        };
        for path in numbered(first).filter(|path| unused(path)) {
            // Another solve may have come and gone between the look and the lock.
            if let Some(folder) = Self::try_lock(&path)?.filter(|_| unused(&path)) {
                return Ok(folder);
            }
        }
        unreachable!("the numbered folders never end")
    }

    fn try_lock(path: &Path) -> Result<Option<Self>> {
        create_folder(path)?;
        let lock = File::options()
            .create(true)
            .append(true)
            .open(path.join(LOCK));
        let lock = lock.map_err(|error| cannot_write(path, &error))?;
        // Some cluster file systems have no locks, and that must not stop a solve there.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Ok(None);
        }
        remove_partials(path);
        Ok(Some(Self {
            path: path.to_owned(),
            _lock: lock,
        }))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Refuses a folder in which a solve would replace a file that no run wrote.
    pub fn expect_no_other_files(&self) -> Result<()> {
        match earlier_file(&self.path).filter(|_| !holds_run(&self.path)) {
            Some(name) => Err(Error::Input(format!(
                "a run would replace {}, which no run wrote. Choose another folder, or rename that file.",
                self.path.join(name).display()
            ))),
            None => Ok(()),
        }
    }

    /// Refuses a folder in which a solve would replace something.
    pub fn expect_no_run(&self, remedy: &str) -> Result<()> {
        self.expect_no_other_files()?;
        earlier_file(&self.path).map_or(Ok(()), |name| {
            let path = self.path.display();
            Err(Error::Input(format!(
                "{path} already holds a run ({name}). {remedy}"
            )))
        })
    }

    /// Refuses a sweep's folder, where a run's report would take the place of the sweep's.
    pub fn expect_no_sweep(&self) -> Result<()> {
        if self.path.join(SWEEP_PLAN).exists() {
            let path = self.path.display();
            return Err(Error::Input(format!(
                "{path} holds a sweep. Choose another folder."
            )));
        }
        Ok(())
    }
}
