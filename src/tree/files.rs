//! The regular files of the source: which are data, and one shared opening of each version.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::mirror::{Mirror, SourceEntry};
use crate::base::error::{ErrorKind, Result};
use crate::format::{self, Format};
use crate::memory::ObjectKey;
use crate::model::{Content, Node};
use crate::storage::Source;

/// A file that is being written keeps its length this long, so that what `stat` saw can still be opened.
const STEADY: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct DetectedFile {
    pub source: Arc<Source>,
    /// None for a file that is served unchanged.
    pub format: Option<&'static dyn Format>,
    since: Instant,
}

/// The latest version of the file at one path.
type Slot = Mutex<Option<DetectedFile>>;

impl DetectedFile {
    pub fn of(mirror: &Mirror, file: &SourceEntry) -> Result<Self> {
        Self::in_slot(&*Self::slot(mirror, file)?, mirror, file)
    }

    pub fn slot(mirror: &Mirror, file: &SourceEntry) -> Result<Arc<Slot>> {
        mirror.runtime.cache.object(&ObjectKey::Named(0, file.label.clone().into()), || Ok(Slot::default()))
    }

    pub fn in_slot(slot: &Slot, mirror: &Mirror, file: &SourceEntry) -> Result<Self> {
        let (runtime, mut known) = (&mirror.runtime, slot.lock());
        known.take_if(|known| known.source.path != file.real);
        let grew = known.as_ref().is_some_and(|known| file.stamp.grew_from(&known.source.stamp));
        let holds = |known: &&Self| {
            known.source.stamp == file.stamp
                || (grew && known.since.elapsed() < STEADY && known.source.still_holds())
        };
        if let Some(version) = known.as_ref().filter(holds) {
            return Ok(version.clone());
        }
        let source = file.source(runtime);
        let format = match format::by_name(source.file_name())
            .map_or_else(|| format::by_content(&source), |format| Ok(Some(format)))
        {
            // It is listed all the same, and reading it gives the reason.
            Err(error) if matches!(error.kind(), ErrorKind::Denied | ErrorKind::Changed) => {
                return Ok(Self { source, format: None, since: Instant::now() });
            }
            format => format?,
        };
        Ok(known.insert(Self { source, format, since: Instant::now() }).clone())
    }

    pub fn node(&self) -> Node {
        let source = self.source.clone();
        match self.format {
            Some(format) => Node::lazy(move || directory(format, &source)),
            None => Node::file(Unchanged(source)),
        }
    }
}

/// A data file's directory, shared between the mirror and `@all`.
pub fn directory(format: &dyn Format, source: &Arc<Source>) -> Result<Node> {
    let key = ObjectKey::Numbered(source.id, "directory", 0);
    source.runtime.cache.object(&key, || format.open(source).map(Node::from)).map(|node| (*node).clone())
}

struct Unchanged(Arc<Source>);

impl Content for Unchanged {
    fn len(&self) -> Result<u64> {
        Ok(self.0.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.0.read_at(offset, out)
    }
}
