//! Tile shapes that the user has kept for an adapter: one small file each in the config folder.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::{env, fs};

use etcetera::BaseStrategy;

use super::{AdapterInfo, Gpu, Tiles, adapter};
use crate::{Error, Result};

const FOLDER_VARIABLE: &str = "MVBSDE_CONFIG_DIR";

/// A field of [`Tiles`] that changes only the speed.
pub(crate) struct Knob {
    pub name: &'static str,
    pub field: fn(&mut Tiles) -> &mut usize,
    /// The least and the most that the kernels and the default limits allow.
    pub range: (usize, usize),
}

macro_rules! knobs {
    ($($name:ident: $range:expr),*) => {
        &[$(Knob { name: stringify!($name), field: |tiles| &mut tiles.$name, range: $range }),*]
    };
}

pub(crate) const KNOBS: &[Knob] = knobs! {
    pair_rows: (1, 32),
    threads: (32, 1 << 20),
    workgroup: (8, 256),
    gradient_blocks: (1, 32),
    gradient_rows: (8, 4096),
    tape_paths: (64, 1 << 16)
};

impl Tiles {
    /// Each knob's name and value.
    pub fn knobs(mut self) -> BTreeMap<&'static str, usize> {
        let entry = |knob: &Knob| (knob.name, *(knob.field)(&mut self));
        KNOBS.iter().map(entry).collect()
    }

    /// These tiles with the shapes that were kept for an adapter, if any were.
    pub(super) fn tuned_for(self, adapter: &AdapterInfo) -> Result<Self> {
        let Some(path) = file(adapter) else {
            return Ok(self);
        };
        let tuned = match fs::read(&path) {
            Ok(bytes) => self.with_shapes(&bytes),
            // A config folder that cannot be entered holds no tuning, and must not stop a solve.
            Err(_) if !path.exists() => Ok(self),
            Err(error) => Err(error.to_string()),
        };
        tuned.map_err(|why| {
            Error::Input(format!(
                "the tile shapes in {} cannot be used: {why}. Remove them with `mvbsde bench \
                 --forget`",
                path.display()
            ))
        })
    }

    /// Changes a shape, or a switch that only a measurement can choose. No file keeps a switch.
    pub(super) fn set(&mut self, name: &str, value: &str) -> std::result::Result<(), String> {
        let value: usize = value.parse().map_err(|_| "write a whole number")?;
        match name {
            "count_loops" => self.counts_loops = value > 0,
            "subgroups" => self.share = value > 0,
            "pairs_once" => {
                (self.share, self.mutual_flops) = if value > 0 {
                    (true, 0)
                } else {
                    (self.share, u64::MAX)
                }
            }
            "submission_gflop" => self.submission_gflop = value.max(1),
            "full_batch" => {
                self.full_batch = value
                    .checked_next_power_of_two()
                    .filter(|&it| it <= 1 << 16)
                    .ok_or("use at most 65536")?
            }
            _ => self.turn(name, value)?,
        }
        Ok(())
    }

    fn turn(&mut self, name: &str, value: usize) -> std::result::Result<(), String> {
        let knob = KNOBS.iter().find(|knob| knob.name == name);
        let knob = knob.ok_or_else(|| format!("there is no shape named `{name}`"))?;
        let (least, most) = knob.range;
        if !(least..=most).contains(&value) {
            return Err(format!("`{name}` must be from {least} to {most}"));
        }
        *(knob.field)(self) = value;
        Ok(())
    }

    fn with_shapes(mut self, json: &[u8]) -> std::result::Result<Self, String> {
        let shapes: BTreeMap<String, usize> =
            serde_json::from_slice(json).map_err(|error| error.to_string())?;
        shapes
            .into_iter()
            .try_for_each(|(name, value)| self.turn(&name, value))?;
        Ok(self)
    }
}

impl Gpu {
    /// Keeps the present tile shapes for this adapter, and returns their file.
    pub(crate) fn save_tuning(&self) -> Result<PathBuf> {
        let remedy = format!("Set {FOLDER_VARIABLE} to a folder that can be written");
        let path = file(&self.shared.info)
            .ok_or_else(|| Error::Input(format!("there is no config folder. {remedy}")))?;
        // A solve that starts meanwhile must not find half a file.
        let partial = path.with_extension("partial");
        let text = format!("{:#}\n", serde_json::json!(self.tiles.knobs()));
        let saved = (path.parent().map_or(Ok(()), fs::create_dir_all))
            .and_then(|()| fs::write(&partial, text))
            .and_then(|()| fs::rename(&partial, &path));
        match saved {
            Ok(()) => Ok(path),
            Err(error) => Err(Error::Input(format!(
                "cannot write {}: {error}. {remedy}",
                path.display()
            ))),
        }
    }

    /// Removes an adapter's kept shapes, even damaged ones. Returns their file, if there was one.
    pub(crate) fn forget_tuning(adapter: Option<&str>) -> Result<Option<PathBuf>> {
        let Some(path) = file(&AdapterInfo::of(&adapter::choose(adapter)?)) else {
            return Ok(None);
        };
        match fs::remove_file(&path) {
            Ok(()) => Ok(Some(path)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Error::Input(format!(
                "cannot remove {}: {error}",
                path.display()
            ))),
        }
    }
}

fn file(adapter: &AdapterInfo) -> Option<PathBuf> {
    let folder = match env::var_os(FOLDER_VARIABLE).filter(|folder| !folder.is_empty()) {
        Some(folder) => PathBuf::from(folder),
        None => etcetera::choose_base_strategy()
            .ok()?
            .config_dir()
            .join("mvbsde"),
    };
    let name = format!("tiles {} {}", adapter.backend, adapter.name).to_lowercase();
    let words = name.split(|letter: char| !letter.is_ascii_alphanumeric());
    let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
    Some(folder.join(words.join("-") + ".json"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_profiles_survive_being_saved_over_the_other() {
        for (saved, other) in [(Tiles::CPU, Tiles::GPU), (Tiles::GPU, Tiles::CPU)] {
            let json = serde_json::to_vec(&saved.knobs()).unwrap();
            let loaded = other.with_shapes(&json).unwrap();
            assert_eq!(loaded.knobs(), saved.knobs());
            assert_eq!(
                (loaded.mirror, loaded.checked),
                (other.mirror, other.checked)
            );
        }
    }

    #[test]
    fn damaged_shapes_are_refused() {
        for (json, why) in [
            (r#"{"pair_rows": 0}"#, "from 1 to 32"),
            (r#"{"workgroup": 512}"#, "from 8 to 256"),
            (r#"{"checked": 0}"#, "no shape named `checked`"),
            (r#"{"pair_rows": -1}"#, "line 1"),
            (r#"{"pair_ro"#, "line 1"),
        ] {
            let error = Tiles::GPU.with_shapes(json.as_bytes()).unwrap_err();
            assert!(error.contains(why), "{error}");
        }
    }
}
