//! A basis as a join sees it: the data set, and the files that it selects from that.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::basis::{Answer, Basis};
use super::member::Member;
use super::shared_samples::SharedSamples;
use crate::reserved::FILES;
use gwfs_base::error::{Problems, Result};
use gwfs_base::ids::digest;
use gwfs_base::limits;
use gwfs_dataset::{Dataset, Kept, KindOf, Members, OPENING, Which};
use gwfs_model::{EntryNames, GpsTime, Samples, Span, path_in_mount};
use gwfs_runtime::Runtime;
use gwfs_storage::Source;
use gwfs_storage::url::shown;

pub struct BasisDataset {
    pub basis: Arc<Basis>,
    pub shared_samples: Arc<SharedSamples>,
}

impl Dataset for BasisDataset {
    fn runtime(&self) -> &Arc<Runtime> {
        &self.basis.files.mirror.runtime
    }

    fn select(&self, which: Which) -> Result<Arc<dyn Members>> {
        Ok(Arc::new(SelectedMembers::ask(&self.basis, which)?))
    }

    fn require_current(&self) -> Result<()> {
        self.basis.require_current()
    }

    fn prefer_current(&self) -> Result<()> {
        self.basis.prefer_current()
    }

    fn name(&self) -> String {
        EntryNames::default()
            .push(&self.basis.record.key.name)
            .into()
    }

    fn file_count(&self) -> usize {
        match &self.basis.partly_read {
            Some(dataset) => dataset.file_count(),
            None => self.basis.timeline().len(),
        }
    }

    fn claimed_end(&self) -> GpsTime {
        match &self.basis.partly_read {
            Some(dataset) => dataset.claimed_end(),
            None => self.basis.timeline().end(),
        }
    }

    fn count_kinds(&self, kind_of: KindOf) -> Result<usize> {
        // It is held throughout, so that requests that come at once do not each read every file.
        let mut census = self.basis.record.census.lock();
        let (newcomers, next_id) = self.basis.newcomers(census.next_id)?;
        let newcomers = SelectedMembers {
            basis: self.basis.clone(),
            answer: Arc::new(newcomers),
        };
        let look_at = |member| kind_of(&newcomers, member);
        let kinds = self.runtime().map_io(0..newcomers.len(), look_at)?;
        census.kinds.extend(kinds.into_iter().flatten());
        census.next_id = next_id;
        Ok(census.kinds.len())
    }

    fn share(&self, purpose: u64, samples: Arc<dyn Samples>) -> Result<Arc<dyn Samples>> {
        self.shared_samples.share(&self.basis, purpose, samples)
    }

    fn left_out(&self) -> &Problems {
        &self.basis.left_out
    }
}

pub struct SelectedMembers {
    basis: Arc<Basis>,
    answer: Arc<Answer>,
}

impl SelectedMembers {
    pub fn ask(basis: &Arc<Basis>, which: Which) -> Result<Self> {
        let answer = basis.ask(which)?;
        // With allow_other, not even a name may come from a file that has been closed.
        if basis.is_shared() {
            basis.pin_all(answer.members.iter().collect(), usize::MAX)?;
        }
        Ok(Self {
            basis: basis.clone(),
            answer,
        })
    }

    pub fn member(&self, member: usize) -> &Arc<Member> {
        &self.answer.members[member]
    }
}

impl Members for SelectedMembers {
    fn runtime(&self) -> &Arc<Runtime> {
        &self.basis.files.mirror.runtime
    }

    fn len(&self) -> usize {
        self.answer.members.len()
    }

    fn path(&self, member: usize) -> String {
        let label = self.member(member).label();
        let path = label.strip_prefix(&self.basis.top_label);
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
        let (mirror, member) = (&self.basis.files.mirror, self.member(member));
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
        self.basis.correct_span(self.member(member), span);
    }

    fn use_only(&self, members: &[usize]) -> Result<()> {
        self.answer.use_only(members);
        let members = members.iter().map(|member| self.member(*member));
        self.basis.pin_all(members.collect(), limits::PINNED_FILES)
    }

    fn is_offline(&self, member: usize) -> Result<bool> {
        if !self.runtime().settings.avoids_offline {
            return Ok(false);
        }
        let (look, _opened) = self.basis.pin(self.member(member))?;
        Ok(look.version().is_some_and(|version| version.is_offline))
    }

    fn source(&self, member: usize) -> Result<Arc<Source>> {
        let member = self.member(member);
        let (look, _opened) = self.basis.pin(member)?;
        let source = self.basis.files.source(member, &look)?;
        source.insist_on_version()?;
        Ok(source)
    }

    fn kept(&self, member: usize, purpose: u64, make: &dyn Fn() -> Result<Kept>) -> Result<Kept> {
        let member = self.member(member);
        let (look, _opened) = self.basis.pin(member)?;
        self.basis
            .files
            .kept((look.source_id()?, purpose), member, make)
    }

    fn made_of_all(&self, make: &dyn Fn() -> Result<Kept>) -> Result<Kept> {
        let pins = self
            .runtime()
            .map_io(&self.answer.members, |member| self.basis.pin(member))?;
        let versions = pins.iter().map(|(look, _)| match look.source_id() {
            Ok(id) => id,
            Err(cause) => digest(cause.to_string()),
        });
        let basis = &self.basis;
        let setting = (&basis.top_label, &basis.record.key, basis.left_out.lines());
        let key = digest((Vec::from_iter(versions), setting));
        basis.files.kept((key, OPENING), self.member(0), make)
    }

    fn left_out(&self) -> &Problems {
        &self.basis.left_out
    }
}
