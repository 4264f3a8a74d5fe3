//! Which folders of an archive hold which times of each data set, as the saved index keeps it. It is part of the
//! stored format.
//!
//! Nothing shows whether a map is out of date. It only tells where to look first.

use std::os::unix::ffi::OsStrExt;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::folder_walk::Folders;
use super::member::DatasetKey;
use super::scan::FolderContents;
use crate::mirror::{Mirror, SourceEntry};
use gwfs_base::ids::StableHash;
use gwfs_format::FORMATS;
use gwfs_saved::{IndexKey, SavedIndex};

const TOPIC: &str = "map";
/// The most folders of an archive that has no map, since checking them all is as quick.
const FEW_FOLDERS: usize = 16;

#[derive(PartialEq, Serialize, Deserialize)]
pub struct ArchiveMap {
    pub datasets: Vec<MappedDataset>,
    /// The top comes first, and each of the others after its parent.
    pub folders: Vec<MappedFolder>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct MappedDataset {
    /// The name of the data set in `@all`.
    pub entry_name: String,
    name: String,
    format: String,
    pub holdings: Vec<Holding>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct MappedFolder {
    pub parent: usize,
    pub name: ByteBuf,
    /// A hash of the names of its subfolders.
    subfolders: u64,
}

/// The files of one data set in one folder.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Holding {
    pub folder: usize,
    pub files: usize,
    /// The start of the folder's files, and below their end, in GPS nanoseconds.
    pub start: i64,
    pub end: i64,
}

fn hash_of_subfolders(scan: &FolderContents) -> u64 {
    let mut hash = StableHash::default();
    for name in &scan.found.subfolders {
        hash.add_bytes(name.as_bytes());
    }
    hash.finish()
}

impl MappedFolder {
    /// Whether the folder is still as the map has it. If not, there may be files that the map knows nothing of.
    pub fn still_describes(&self, scan: &FolderContents) -> bool {
        self.subfolders == hash_of_subfolders(scan) && scan.found.permanent_denials.is_empty()
    }
}

impl MappedDataset {
    pub fn key(&self) -> Option<DatasetKey> {
        let format = FORMATS.iter().position(|own| own.name() == self.format)?;
        FORMATS[format].overlaps_are_copies().then(|| DatasetKey {
            is_wider: false,
            name: self.name.clone(),
            format,
        })
    }
}

/// The index and the key of a folder's map. None with allow_other, where not even the name of a data set may come from
/// a folder that has not been checked.
fn in_index<'a>(mirror: &'a Mirror, top: &SourceEntry) -> Option<(&'a SavedIndex, IndexKey)> {
    let index = mirror.runtime.index()?;
    if top.list.is_some() || mirror.runtime.settings.allow_other {
        return None;
    }
    let index_key = mirror.storage.index_key(&top.real, &top.version)?;
    Some((index, index_key.all_below()))
}

impl ArchiveMap {
    pub fn find(mirror: &Mirror, top: &SourceEntry) -> Option<Self> {
        let (index, index_key) = in_index(mirror, top)?;
        let map: Self = index.get(&index_key, TOPIC).current()?;
        let mut holdings = map.datasets.iter().flat_map(|dataset| &dataset.holdings);
        let mut folders = map.folders.iter().enumerate().skip(1);
        let is_a_tree = holdings.all(|holding| holding.folder < map.folders.len())
            && folders
                .all(|(number, folder)| folder.parent < number && !folder.name.contains(&b'/'));
        is_a_tree.then_some(map)
    }

    /// `datasets` have their entry names.
    pub fn save<'a>(
        mirror: &Mirror,
        top: &SourceEntry,
        folders: &Folders,
        datasets: impl Iterator<Item = (&'a str, &'a DatasetKey)>,
    ) {
        let is_wanted = folders.scans.len() > FEW_FOLDERS && folders.denials.is_empty();
        if let Some((index, index_key)) = in_index(mirror, top).filter(|_| is_wanted) {
            let map = Self::new(folders, datasets);
            if Self::find(mirror, top).is_none_or(|saved| saved != map) {
                index.put(&index_key, TOPIC, &map);
            }
        }
    }

    fn new<'a>(
        folders: &Folders,
        datasets: impl Iterator<Item = (&'a str, &'a DatasetKey)>,
    ) -> Self {
        let mut map = Self {
            datasets: Vec::new(),
            folders: Vec::new(),
        };
        let mut dataset_numbers = HashMap::new();
        for (entry_name, key) in
            datasets.filter(|(_, key)| FORMATS[key.format].overlaps_are_copies())
        {
            dataset_numbers.insert(key, map.datasets.len());
            map.datasets.push(MappedDataset {
                entry_name: entry_name.into(),
                name: key.name.clone(),
                format: FORMATS[key.format].name().into(),
                holdings: Vec::new(),
            });
        }
        let mut folder_numbers = HashMap::new();
        for scan in folders.scans_not_in(&Folders::default()) {
            let (label, number) = (&*scan.folder.label, map.folders.len());
            let parent = label.parent().and_then(|parent| folder_numbers.get(parent));
            let name = label.file_name().filter(|_| number > 0).unwrap_or_default();
            map.folders.push(MappedFolder {
                parent: parent.map_or(0, |parent| *parent),
                name: ByteBuf::from(name.as_bytes()),
                subfolders: hash_of_subfolders(scan),
            });
            folder_numbers.insert(label, number);
            for alike in scan.found.members.chunk_by(|a, b| a.dataset == b.dataset) {
                if let Some(dataset) = dataset_numbers.get(&*alike[0].dataset) {
                    map.datasets[*dataset].holdings.push(Holding {
                        folder: number,
                        files: alike.len(),
                        start: alike
                            .iter()
                            .map(|own| own.start().0)
                            .fold(i64::MAX, i64::min),
                        end: alike.iter().map(|own| own.end().0).fold(i64::MIN, i64::max),
                    });
                }
            }
        }
        map
    }
}
