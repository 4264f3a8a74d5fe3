//! What the rows of the saved index are found by, and the checksums that tie each row to its key.
//!
//! All of this is part of the stored format. No path is kept, only hashes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use gwfs_base::ids::StableHash;

/// One version of a file or folder, of which facts are saved.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct IndexKey {
    /// The [`Self::id`] of the folder that it is in.
    pub folder: i64,
    pub name: i64,
    pub version: i64,
}

impl IndexKey {
    /// No entry of a folder has this name. It is for what is known of all below that folder.
    pub const ALL_BELOW: i64 = 0;

    /// What has been fetched with a credential has an `owner`, and so is found by no other user.
    pub fn new(path: &Path, owner: Option<u32>, version: u64) -> Self {
        let mut index_key = Self {
            folder: 0,
            name: owner.map_or(0, |user| i64::from(user) + 1),
            version: version as i64,
        };
        for name in path {
            index_key.folder = index_key.id();
            index_key.name = Self::hash_of_name(name);
        }
        index_key
    }

    pub fn hash_of_name(name: &OsStr) -> i64 {
        StableHash::of(name.as_bytes()) as i64
    }

    /// The same for all its versions.
    pub fn id(&self) -> i64 {
        hash_of_pair(self.folder, self.name)
    }

    pub fn id_of_version(&self) -> i64 {
        hash_of_pair(self.id(), self.version)
    }

    /// The key for all that lies below this folder, which has no version.
    pub fn all_below(&self) -> Self {
        Self {
            folder: self.id(),
            name: Self::ALL_BELOW,
            version: 0,
        }
    }

    pub fn checksum(&self, topic: &str, value: &[u8]) -> i64 {
        let key = [self.folder, self.name, self.version];
        checksum(&key, &[topic.as_bytes(), value])
    }
}

pub fn hash_of_pair(first: i64, second: i64) -> i64 {
    let mut hash = StableHash::default();
    hash.add_number(first as u64);
    hash.add_number(second as u64);
    hash.finish() as i64
}

pub fn checksum(key: &[i64], parts: &[&[u8]]) -> i64 {
    let mut sum = Digest::new(CrcAlgorithm::Crc64Xz);
    for number in key {
        sum.update(&number.to_le_bytes());
    }
    for part in parts {
        sum.update(part);
    }
    sum.finalize() as i64
}

/// Names a value that many files have in common, by its contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SharedId(pub [u8; 16]);

impl SharedId {
    pub fn of(bytes: &[u8]) -> Self {
        let hash = Sha256::digest(bytes);
        Self(*hash.first_chunk().expect("SHA-256 has 32 bytes"))
    }
}
