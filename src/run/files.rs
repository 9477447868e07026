//! Reads whole files, and replaces them so that a failure or a kill never leaves half of one.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use crate::{Error, Result};

/// The version of the layout of a run's and a sweep's files.
pub const FORMAT: u32 = 3;

const PARTIAL_PREFIX: &str = ".mvbsde-partial-";

/// Changes to one folder. Nothing there is touched until every new file has been written in full.
#[derive(Default)]
pub struct Batch {
    removed: Vec<&'static str>,
    written: Vec<Contents>,
    dispensable: Vec<&'static str>,
}

impl Batch {
    /// Adds a file. Files take their places in the order in which they were added.
    pub fn write(&mut self, name: &str, bytes: impl Into<Vec<u8>>) -> &mut Self {
        self.written.push((name.to_owned(), bytes.into()));
        self
    }

    /// Removes a file, if it is there, before any new one takes its place.
    pub fn remove(&mut self, name: &'static str) -> &mut Self {
        self.removed.push(name);
        self
    }

    /// Lets a file stay as it is if it cannot be replaced, as when a spreadsheet has it open on Windows.
    pub fn may_keep(&mut self, name: &'static str) -> &mut Self {
        self.dispensable.push(name);
        self
    }

    /// Makes the changes. They are safe against a kill, but not yet against a power cut.
    pub fn commit(&self, folder: &Path) -> Result<()> {
        self.commit_with(folder, false)
    }

    /// Makes the changes. With `sync`, each file is on the disk before it takes its place.
    pub fn commit_with(&self, folder: &Path, sync: bool) -> Result<()> {
        let mut partials = Vec::new();
        for (name, bytes) in &self.written {
            let partial = Partial::new(folder, name);
            let path = folder.join(name);
            let filled = partial.fill(bytes, sync);
            filled.map_err(|error| cannot_write(&path, &error))?;
            partials.push((partial, path));
        }
        // Files are only set aside at first, so that a failure can put them all back.
        let mut aside = Vec::new();
        let mut change = || -> Result<()> {
            for name in &self.removed {
                let (path, place) = (
                    folder.join(name),
                    Partial::new(folder, &format!("old-{name}")),
                );
                match rename(&path, &place.0) {
                    Ok(()) => aside.push((place, path)),
                    Err(error)
                        if error.kind() == ErrorKind::NotFound
                            || self.dispensable.contains(name) => {}
                    Err(error) => return Err(cannot_write(&path, &error)),
                }
            }
            for ((partial, path), (name, _)) in partials.iter().zip(&self.written) {
                match rename(&partial.0, path) {
                    Err(error) if !self.dispensable.contains(&name.as_str()) => {
                        return Err(cannot_write(path, &error));
                    }
                    _ => {}
                }
            }
            Ok(())
        };
        change().inspect_err(|_| {
            aside
                .iter()
                .for_each(|(place, path)| drop(rename(&place.0, path)))
        })
    }
}

/// On Windows a virus scanner holds each new file for a moment, and a rename fails until it lets go.
fn rename(from: &Path, to: &Path) -> io::Result<()> {
    const SHARING_VIOLATION: i32 = 32;
    const WAITS: [u64; 4] = [10, 40, 150, 500];
    let is_held = |error: &io::Error| {
        cfg!(windows)
            && (error.kind() == ErrorKind::PermissionDenied
                || error.raw_os_error() == Some(SHARING_VIOLATION))
    };
    for wait in WAITS {
        match fs::rename(from, to) {
            Err(error) if is_held(&error) => {
                std::thread::sleep(std::time::Duration::from_millis(wait))
            }
            done => return done,
        }
    }
    fs::rename(from, to)
}

/// A network share may have no way to sync, and then there is nothing to wait for.
fn unless_unsupported(synced: io::Result<()>) -> io::Result<()> {
    const ENOTSUP_ON_MACOS: i32 = 45;
    match synced {
        Err(error)
            if error.kind() == ErrorKind::Unsupported
                || cfg!(target_os = "macos") && error.raw_os_error() == Some(ENOTSUP_ON_MACOS) =>
        {
            Ok(())
        }
        other => other,
    }
}

/// A file or folder under a temporary name, removed unless it has been renamed.
struct Partial(PathBuf);

impl Partial {
    fn new(folder: &Path, name: &str) -> Self {
        Self(folder.join(format!("{PARTIAL_PREFIX}{}-{name}", std::process::id())))
    }

    fn fill(&self, bytes: &[u8], sync: bool) -> io::Result<()> {
        let mut file = File::create(&self.0)?;
        file.write_all(bytes)?;
        if sync {
            unless_unsupported(file.sync_data())
        } else {
            Ok(())
        }
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        fs::remove_file(&self.0)
            .or_else(|_| fs::remove_dir_all(&self.0))
            .ok();
    }
}

/// A file's name and contents.
pub type Contents = (String, Vec<u8>);

/// Lets `write` fill a scratch folder within `folder`, and takes its files for a [`Batch`].
pub fn capture<T>(
    folder: &Path,
    write: impl FnOnce(&Path) -> Result<T>,
) -> Result<(T, Vec<Contents>)> {
    let scratch = Partial::new(folder, "scratch");
    fs::create_dir_all(&scratch.0).map_err(|error| cannot_write(folder, &error))?;
    let value = write(&scratch.0)?;
    let contents = |entry: io::Result<fs::DirEntry>| {
        let entry = entry?;
        Ok((
            entry.file_name().to_string_lossy().into_owned(),
            fs::read(entry.path())?,
        ))
    };
    let files = fs::read_dir(&scratch.0).and_then(|entries| entries.map(contents).collect());
    Ok((value, files.map_err(|error| cannot_write(folder, &error))?))
}

/// Removes what a killed process left half written.
pub fn remove_partials(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        if name.to_string_lossy().starts_with(PARTIAL_PREFIX) {
            drop(Partial(entry.path()));
        }
    }
}

pub fn create_folder(path: &Path) -> Result<()> {
    fs::create_dir_all(path).map_err(|error| cannot_write(path, &error))
}

pub fn cannot_write(path: &Path, error: &io::Error) -> Error {
    let remedy = match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
            "Free some space"
        }
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => "Make the folder writable",
        _ => "Check the path",
    };
    Error::Input(format!(
        "cannot write {}: {error}. {remedy}, or choose another folder.",
        path.display()
    ))
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).map_err(|error| Error::Input(format!("cannot read {}: {error}", path.display())))
}

/// The error for one of our own files whose contents are not as we wrote them.
pub fn damaged(path: &Path, why: impl std::fmt::Display) -> Error {
    let fault = unreadable(path, why);
    Error::Input(format!(
        "{fault}. Restore it from a copy, or solve again with --force."
    ))
}

/// The same with no remedy.
pub fn unreadable(path: &Path, why: impl std::fmt::Display) -> Error {
    Error::Input(format!("{} is damaged ({why})", path.display()))
}

/// Parses one of our own JSON documents, which came from `path`, if its `format` is known.
pub fn parse_json<T: DeserializeOwned>(path: &Path, bytes: &[u8]) -> Result<T> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        format: u32,
    }
    let Versioned { format } = serde_json::from_slice(bytes).map_err(|why| damaged(path, why))?;
    if format > FORMAT {
        return Err(Error::Input(format!(
            "{} has format {format}, and this mvbsde reads up to format {FORMAT}. Upgrade mvbsde.",
            path.display()
        )));
    }
    serde_json::from_slice(bytes).map_err(|why| damaged(path, why))
}

pub fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string_pretty(value).expect("every map has text keys") + "\n"
}

pub fn sha256(bytes: &[u8]) -> String {
    let digest = Sha256::digest(bytes);
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_that_fails_changes_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        let mut first = Batch::default();
        first.write("a", "old a").write("b", "old b");
        first.commit(folder).unwrap();

        let mut second = Batch::default();
        second.remove("b").write("a", "new a").write("no/such", "");
        let message = second.commit(folder).unwrap_err().to_string();

        assert!(message.contains("such"), "{message}");
        assert_eq!(fs::read(folder.join("a")).unwrap(), b"old a");
        assert_eq!(fs::read(folder.join("b")).unwrap(), b"old b");
        assert_eq!(fs::read_dir(folder).unwrap().count(), 2);
    }

    #[test]
    fn a_later_format_asks_for_an_upgrade() {
        let parsed = parse_json::<serde_json::Value>(Path::new("r.json"), br#"{"format": 4}"#);
        assert!(parsed.unwrap_err().to_string().contains("Upgrade"));
    }

    #[test]
    fn a_file_that_cannot_be_replaced_costs_no_other_and_may_be_kept() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        fs::write(path("result"), "old").unwrap();
        fs::create_dir_all(path("table/held")).unwrap();
        let mut batch = Batch::default();
        batch
            .remove("result")
            .write("table", "new")
            .write("model", "new");
        assert!(batch.commit(folder.path()).is_err());
        assert_eq!(fs::read(path("result")).unwrap(), b"old");
        batch.may_keep("table").commit(folder.path()).unwrap();
        assert!(path("model").exists() && !path("result").exists());
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    }

    #[test]
    fn a_share_that_cannot_sync_is_no_failure() {
        assert!(unless_unsupported(Err(ErrorKind::Unsupported.into())).is_ok());
        assert!(unless_unsupported(Err(ErrorKind::StorageFull.into())).is_err());
    }
}
