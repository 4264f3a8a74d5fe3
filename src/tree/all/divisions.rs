//! The data sets that the files of one name are of by their contents, as the beams of one scan are.

use std::sync::Arc;

use parking_lot::Mutex;

use super::dataset::DatasetRecord;
use super::dependencies::{DatasetUse, Purpose, Role};
use super::files::MemberFiles;
use super::located::Located;
use super::selection::SelectedMembers;
use super::timeline::Changes;
use crate::freshness::FreshnessCutoff;
use crate::mirror::SourceEntry;
use gwfs_base::error::{Error, Result};
use gwfs_dataset::{Members, Which};
use gwfs_format::Division;

/// The data sets that one name divides into, each with a suffix for its name.
type Divided = Vec<(String, Arc<DatasetRecord>)>;

#[derive(Default)]
pub struct Divisions(Mutex<Option<(Arc<DatasetUse>, Divided)>>);

impl Divisions {
    /// The divisions of a data set. There are none if the files are all of one, as files of one name in one folder are
    /// taken to be.
    pub fn get(
        &self,
        files: &Arc<MemberFiles>,
        top: &Arc<SourceEntry>,
        record: &Arc<DatasetRecord>,
        cutoff: FreshnessCutoff,
    ) -> Result<Divided> {
        if !record.format().may_divide() || !(record.key.is_wider || lies_apart(record)) {
            return Ok(Vec::new());
        }
        let (own_top, own_record) = (top.clone(), record.clone());
        let locate = Arc::new(move || Ok(Located::known(&own_top, &own_record)));
        let known = self.0.lock().clone();
        // A request that has waited for a new catalog must find that catalog's files here.
        if let Some((used, divided)) = known
            && used.is_of(&record.snapshot())
            && used.is_current(cutoff, |_| locate())?
        {
            return Ok(divided);
        }
        let used = DatasetUse::new(files, Purpose::Names, locate()?, locate, cutoff);
        let all = SelectedMembers::ask(&used, Which::All)?;
        let found = record.format().divide(&all)?;
        if used.has_lost_files() {
            return Err(Error::changed(&record.key.name));
        }
        // The catalog that has these files is the caller's own, so there is none to wait for.
        all.mark_complete();
        used.seal(Role::Fixed);
        let snapshot = record.snapshot();
        let mut divided = Vec::new();
        for Division { suffix, members } in found.iter().filter(|_| found.len() > 1) {
            let division = DatasetRecord::new(&files.mirror.runtime, record.key.clone());
            let changes = Changes {
                added: members
                    .iter()
                    .map(|member| all.member(*member).clone())
                    .collect(),
                ..Changes::default()
            };
            division.apply(changes, snapshot.modified);
            division.set_left_out(&snapshot.left_out);
            divided.push((suffix.clone(), division));
        }
        *self.0.lock() = Some((used, divided.clone()));
        Ok(divided)
    }
}

fn lies_apart(record: &DatasetRecord) -> bool {
    let timeline = record.snapshot().timeline;
    let mut folders = timeline.members().map(|member| member.real_folder());
    let first = folders.next();
    folders.any(|folder| Some(folder) != first)
}
