//! Some files of a data set, as the join of frames opens them.

use std::sync::Arc;

use crate::FormatCaches;
use crate::frame::directories::file::FrameFile;
use crate::frame::read::shared_names::ChannelNames;
use crate::frame::saved::SavedFile;
use gwfs_base::error::Result;
use gwfs_dataset::{Members, NominalSpan, NominalSpans, OpenMembers, catch_unusable};
use gwfs_storage::Source;

const LARGEST_BATCH: usize = 256;

pub struct Archive {
    pub files: OpenMembers<FrameFile>,
    pub nominal_spans: NominalSpans,
    pub caches: Arc<FormatCaches>,
}

impl Archive {
    pub fn new(members: &Arc<dyn Members>, caches: &Arc<FormatCaches>) -> Arc<Self> {
        let own_caches = caches.clone();
        let open = move |source: &Arc<Source>| {
            let file = SavedFile::open(source, &own_caches)?;
            own_caches.toc_hints.learn_from(&file.index);
            Ok(file)
        };
        Arc::new(Self {
            files: OpenMembers::new(members, open),
            nominal_spans: NominalSpans::new(&**members),
            caches: caches.clone(),
        })
    }

    pub fn members(&self) -> &dyn Members {
        &*self.files.members
    }

    pub fn all_nominal_spans(&self) -> Vec<&NominalSpan> {
        self.nominal_spans.all.iter().collect()
    }

    pub fn use_only(&self, nominal_spans: &[&NominalSpan]) -> Result<()> {
        let members = Vec::from_iter(nominal_spans.iter().map(|nominal| nominal.member));
        self.members().use_only(&members)
    }

    pub fn saved_file(&self, nominal: &NominalSpan) -> Result<Option<SavedFile>> {
        if self.members().runtime().index().is_none() {
            return Ok(None);
        }
        let source = self.members().source(nominal.member)?;
        Ok(SavedFile::find(&source, &self.caches))
    }

    /// The channels of a file, or why it is unusable. Files that have the same mostly share one list.
    pub fn names_in(&self, nominal: &NominalSpan) -> Result<Result<Arc<ChannelNames>>> {
        let read = || match self.saved_file(nominal)?.and_then(|file| file.names()) {
            Some(names) => Ok(names),
            None => Ok(self.files.get(nominal.member)?.index.channel_names.clone()),
        };
        catch_unusable(self.members().summary(nominal.member, "", read))
    }

    /// What `look` finds in the first file in which it finds anything. It takes one file, and then ever more at a time.
    pub fn first_found<T: Send>(
        &self,
        mut nominal_spans: &[&NominalSpan],
        look: impl Fn(&NominalSpan) -> Result<Option<T>> + Sync,
    ) -> Result<Option<T>> {
        let runtime = self.members().runtime();
        let mut batch_len = 1;
        while !nominal_spans.is_empty() {
            let (batch, rest) = nominal_spans.split_at(batch_len.min(nominal_spans.len()));
            let found = runtime.map_io(batch, |nominal| look(nominal))?;
            if let Some(first) = found.into_iter().flatten().next() {
                return Ok(Some(first));
            }
            nominal_spans = rest;
            batch_len = LARGEST_BATCH.min(2 * batch_len);
        }
        Ok(None)
    }
}
