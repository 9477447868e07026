//! `model.safetensors`: the solver's checkpoint, the problem it belongs to, and a checksum.
//!
//! The metadata has the one key `mvbsde`, whose value is [`Header`] as JSON. With a single key the
//! bytes do not depend on the order of a hash map.

use std::collections::HashMap;
use std::path::Path;

use safetensors::tensor::{Dtype, SafeTensors, TensorView};
use serde::{Deserialize, Serialize};

use super::files::{self, FORMAT, damaged, sha256};
use super::identity::Identity;
use crate::Result;
use crate::solver::{Checkpoint, Tensor};

const METADATA_KEY: &str = "mvbsde";
const BLANK_CHECKSUM: &str = "0000000000000000000000000000000000000000000000000000000000000000";

#[derive(Serialize, Deserialize)]
struct Header {
    format: u32,
    /// Of the whole file, with zeros in this place. It precedes all text of the user's.
    sha256: String,
    #[serde(flatten)]
    identity: Identity,
    progress: String,
}

#[derive(Debug, PartialEq)]
pub struct ModelFile {
    pub identity: Identity,
    pub checkpoint: Checkpoint,
}

impl ModelFile {
    pub fn to_bytes(&self) -> Vec<u8> {
        let header = Header {
            format: FORMAT,
            sha256: BLANK_CHECKSUM.to_owned(),
            identity: self.identity.clone(),
            progress: self.checkpoint.progress.clone(),
        };
        let header = serde_json::to_string(&header).expect("every map has text keys");
        let metadata = HashMap::from([(METADATA_KEY.to_owned(), header)]);
        let views = self.checkpoint.tensors.iter().map(|(name, tensor)| {
            let bytes = bytemuck::cast_slice(&tensor.values);
            let view = TensorView::new(Dtype::F32, tensor.shape.clone(), bytes);
            (name, view.expect("a tensor fills its shape"))
        });
        let mut bytes = safetensors::serialize(views, Some(metadata)).expect("the header is small");
        let checksum = sha256(&bytes);
        replace_first(&mut bytes, BLANK_CHECKSUM, &checksum);
        bytes
    }

    pub fn read(path: &Path) -> Result<Self> {
        Self::from_bytes(path, files::read(path)?)
    }

    fn from_bytes(path: &Path, mut bytes: Vec<u8>) -> Result<Self> {
        let unreadable = |why| damaged(path, format!("it is cut short or altered: {why}"));
        let (_, layout) = SafeTensors::read_metadata(&bytes).map_err(unreadable)?;
        let metadata = layout.metadata().as_ref();
        let header = metadata.and_then(|metadata| metadata.get(METADATA_KEY));
        let header = header.ok_or_else(|| damaged(path, "it has no mvbsde header"))?;
        let header: Header = files::parse_json(path, header.as_bytes())?;

        if header.sha256.len() == BLANK_CHECKSUM.len() {
            replace_first(&mut bytes, &header.sha256, BLANK_CHECKSUM);
        }
        if sha256(&bytes) != header.sha256 {
            return Err(damaged(path, "its checksum does not match"));
        }

        let views = SafeTensors::deserialize(&bytes).map_err(unreadable)?;
        let tensors = views.iter().map(|(name, view)| {
            let tensor = Tensor {
                shape: view.shape().to_vec(),
                values: bytemuck::pod_collect_to_vec(view.data()),
            };
            (name.to_owned(), tensor)
        });
        Ok(Self {
            identity: header.identity,
            checkpoint: Checkpoint {
                progress: header.progress,
                tensors: tensors.collect(),
            },
        })
    }
}

/// Overwrites the first `old` with `new`, which is as long.
fn replace_first(bytes: &mut [u8], old: &str, new: &str) {
    let mut windows = bytes.windows(old.len());
    if let Some(start) = windows.position(|window| window == old.as_bytes()) {
        bytes[start..start + old.len()].copy_from_slice(new.as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> ModelFile {
        let weights = Tensor {
            shape: vec![2, 2],
            values: vec![1.0, -2.5, 0.0, 1e-30],
        };
        ModelFile {
            identity: Identity {
                formulation: None,
                handed_over: None,
                problem: serde_json::Map::from_iter([("name".to_owned(), BLANK_CHECKSUM.into())]),
                data_sha256: None,
            },
            checkpoint: Checkpoint {
                progress: r#"{"stage":3}"#.to_owned(),
                tensors: [("weights".to_owned(), weights)].into(),
            },
        }
    }

    #[test]
    fn a_model_reads_back_as_written() {
        let read = ModelFile::from_bytes(Path::new("m"), sample().to_bytes());
        assert_eq!(read.unwrap(), sample());
    }

    #[test]
    fn every_cut_and_every_altered_byte_is_refused_by_name() {
        let bytes = sample().to_bytes();
        for place in 0..bytes.len() {
            let mut altered = bytes.clone();
            altered[place] ^= 1;
            for broken in [altered, bytes[..place].to_vec()] {
                let error = ModelFile::from_bytes(Path::new("the-file"), broken).unwrap_err();
                assert!(error.to_string().starts_with("the-file "), "{error}");
            }
        }
    }
}
