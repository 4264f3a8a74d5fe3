//! A data set as a join sees it, and the files that the join selects from it. Every question goes into the record of
//! the result's dependencies.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::dataset::Census;
use super::dependencies::{Answer, DatasetUse};
use super::member::Member;
use crate::reserved::FILES;
use gwfs_base::error::{Problems, Result};
use gwfs_base::ids::digest;
use gwfs_base::limits;
use gwfs_dataset::{AnyValue, Dataset, KindOf, Members, ValueKey, Which};
use gwfs_model::{EntryNames, Span, path_in_mount};
use gwfs_runtime::Runtime;
use gwfs_storage::Source;
use gwfs_storage::url::shown;

pub struct RecordingDataset(pub Arc<DatasetUse>);

impl Dataset for RecordingDataset {
    fn runtime(&self) -> &Arc<Runtime> {
        &self.0.files.mirror.runtime
    }

    fn select(&self, which: Which) -> Result<Arc<dyn Members>> {
        Ok(Arc::new(SelectedMembers::ask(&self.0, which)?))
    }

    fn name(&self) -> String {
        EntryNames::default().push(&self.0.record().key.name).into()
    }

    fn file_count(&self) -> Result<usize> {
        Ok(self.0.whole_snapshot()?.timeline.len())
    }

    fn count_kinds(&self, kind_of: KindOf) -> Result<usize> {
        let snapshot = self.0.whole_snapshot()?;
        let record = self.0.record();
        // The lock is held throughout, so that requests that come at once do not each read every file.
        let mut census = record.census.lock();
        if census.kinds.is_empty() {
            *census = Census {
                last_departure: snapshot.last_departure,
                ..Census::default()
            };
        }
        let (newcomers, next_id) = self.0.newcomers(&snapshot.timeline, census.next_id)?;
        let newcomers = SelectedMembers {
            used: self.0.clone(),
            answer: Arc::new(newcomers),
        };
        let look_at = |member| kind_of(&newcomers, member);
        let kinds = self.runtime().map_io(0..newcomers.len(), look_at)?;
        census.kinds.extend(kinds.into_iter().flatten());
        census.next_id = next_id;
        // The last file of a kind may have left since the count began, so the files are counted anew.
        if census.kinds.len() > 1 && census.last_departure != snapshot.last_departure {
            census.kinds.clear();
            drop(census);
            return self.count_kinds(kind_of);
        }
        Ok(census.kinds.len())
    }

    fn left_out(&self) -> &Problems {
        &self.0.left_out
    }
}

pub struct SelectedMembers {
    used: Arc<DatasetUse>,
    answer: Arc<Answer>,
}

impl SelectedMembers {
    pub fn ask(used: &Arc<DatasetUse>, which: Which) -> Result<Self> {
        let answer = used.ask(which)?;
        // With allow_other, not even a name may come from a file that has been closed.
        if used.is_shared() {
            used.pin_all(answer.members.iter().collect(), usize::MAX)?;
        }
        Ok(Self {
            used: used.clone(),
            answer,
        })
    }

    pub fn member(&self, member: usize) -> &Arc<Member> {
        &self.answer.members[member]
    }

    /// A number that stands for the pinned versions of all these files together.
    fn id_of_all(&self) -> Result<u64> {
        let used = &self.used;
        let pins = self
            .runtime()
            .map_io(&self.answer.members, |member| used.pin(member))?;
        let versions = pins.iter().map(|(stat, _)| match stat.source_id() {
            Ok(id) => id,
            Err(cause) => digest(cause.to_string()),
        });
        let setting = (&used.top_label, &used.record().key, used.left_out.lines());
        Ok(digest((Vec::from_iter(versions), setting)))
    }
}

impl Members for SelectedMembers {
    fn runtime(&self) -> &Arc<Runtime> {
        &self.used.files.mirror.runtime
    }

    fn len(&self) -> usize {
        self.answer.members.len()
    }

    fn path(&self, member: usize) -> String {
        let label = self.member(member).label();
        let path = label.strip_prefix(&self.used.top_label);
        path.expect("members lie below the top")
            .to_string_lossy()
            .into()
    }

    fn file_name(&self, member: usize) -> String {
        self.member(member).file_name().to_string_lossy().into()
    }

    fn folder(&self, member: usize) -> &Path {
        self.member(member).real_folder()
    }

    fn location(&self, member: usize) -> PathBuf {
        let (mirror, member) = (&self.used.files.mirror, self.member(member));
        match &mirror.runtime.settings.mounted_at {
            Some(mount_point) => {
                let in_tree = Path::new(FILES).join(mirror.below_root(&member.label()));
                path_in_mount(mount_point, &in_tree)
            }
            None => shown(&member.path()),
        }
    }

    fn span(&self, member: usize) -> Option<Span> {
        self.member(member).span()
    }

    fn correct_span(&self, member: usize, span: Span) {
        self.used.correct_span(self.member(member), span);
    }

    fn use_only(&self, members: &[usize]) -> Result<()> {
        self.answer.use_only(members);
        let members = members.iter().map(|member| self.member(*member));
        self.used.pin_all(members.collect(), limits::PINNED_FILES)
    }

    fn is_offline(&self, member: usize) -> Result<bool> {
        if !self.runtime().settings.avoids_offline {
            return Ok(false);
        }
        let (stat, _opened) = self.used.pin(self.member(member))?;
        Ok(stat.version().is_some_and(|version| version.is_offline))
    }

    fn source(&self, member: usize) -> Result<Arc<Source>> {
        let member = self.member(member);
        let (stat, _opened) = self.used.pin(member)?;
        let source = self.used.files.source(member, &stat)?;
        source.insist_on_version()?;
        Ok(source)
    }

    fn cached_value(
        &self,
        member: Option<usize>,
        key: ValueKey,
        make: &dyn Fn() -> Result<AnyValue>,
    ) -> Result<AnyValue> {
        let files = &self.used.files;
        let Some(member) = member.map(|member| self.member(member)) else {
            return files.cached_value(self.id_of_all()?, key, self.member(0), make);
        };
        let (stat, _opened) = self.used.pin(member)?;
        files.cached_value(stat.source_id()?, key, member, make)
    }

    fn mark_complete(&self) {
        self.answer.mark_complete();
    }

    fn left_out(&self) -> &Problems {
        &self.used.left_out
    }
}
