//! The directories of a data set of RAW files.
//!
//! A file's times are known only from its place in the recording, so every look-up joins all the files. A slice then
//! counts as made from those of its own time, and so stays as it is while the recording goes on.

use std::sync::Arc;

use super::join::JoinedScan;
use super::scan_folder::{self, CHANNELS};
use gwfs_base::error::{Error, Problems, Result, catch_damage};
use gwfs_dataset::{Dataset, Members, Which};
use gwfs_model::{FixedDirectory, GpsTime, Joined, Node, Series, Span, common_span};
use gwfs_slice::{Name, Slice};

type Join = fn(&dyn Members) -> Result<JoinedScan>;

struct RawDataset {
    dataset: Arc<dyn Dataset>,
    join: Join,
}

/// The scan, with the files that it was joined from.
struct ScanFiles {
    members: Arc<dyn Members>,
    joined: Arc<JoinedScan>,
}

pub fn dataset(dataset: &Arc<dyn Dataset>, join: Join) -> Joined {
    let raw = Arc::new(RawDataset {
        dataset: dataset.clone(),
        join,
    });
    let whole = Node::lazy_from(&raw, |raw| raw.whole());
    Joined::new(whole, move |name| match name {
        CHANNELS => Ok(Some(raw.channels())),
        _ => raw.slice_of_scan(name),
    })
}

impl RawDataset {
    fn files(&self) -> Result<ScanFiles> {
        let members = self.dataset.select(Which::All)?;
        if members.len() == 0 {
            return Err(Error::damaged("the data set has no file"));
        }
        let joined = members.made_of_all(|| (self.join)(&*members).map(Arc::new))?;
        Ok(ScanFiles { members, joined })
    }

    fn whole(&self) -> Result<Node> {
        let ScanFiles { joined, .. } = self.files()?;
        let spans = joined.spans.clone();
        let mut entries = FixedDirectory::default();
        gwfs_dataset::add_coverage(&mut entries, &self.dataset, move |_| Ok(spans.clone()));
        scan_folder::add_entries(&mut entries, &joined.scan, joined.more.clone());
        entries.add_problems(&joined.problems);
        Ok(entries.into())
    }

    fn channels(self: &Arc<Self>) -> Node {
        let listing = Node::lazy_from(self, |raw| {
            let names = scan_folder::channel_names(&raw.files()?.joined.scan);
            Ok(gwfs_dataset::listing_of_joins(names, &Problems::default()))
        });
        let raw = self.clone();
        let mut joined = Joined::new(listing, move |name| Ok(Some(raw.channel(name))));
        let raw = self.clone();
        // If no file can be read, the whole has only errors.txt.
        joined.is_part = Box::new(move || match catch_damage(raw.files())? {
            Ok(files) => files.use_leading().map(|()| true),
            Err(_) => Ok(false),
        });
        joined.into()
    }

    fn channel(self: &Arc<Self>, entry: &str) -> Node {
        let (raw, name) = (self.clone(), entry.to_owned());
        let whole = Node::lazy(move || raw.files()?.channel(&name).map(Node::from));
        let (raw, name) = (self.clone(), entry.to_owned());
        let mut joined = Joined::new(whole, move |slice| raw.slice_of_channel(&name, slice));
        let (raw, name) = (self.clone(), entry.to_owned());
        joined.is_part = Box::new(move || {
            let files = raw.files()?;
            files.use_leading()?;
            // A channel that is damaged has a directory, with errors.txt.
            catch_damage(files.channel(&name)).map(|_| true)
        });
        joined.into()
    }

    fn slice_of_scan(&self, name: &str) -> Result<Option<Node>> {
        let Some(slice) = Name::parse(name)?.slice() else {
            return Ok(None);
        };
        let Ok(files) = catch_damage(self.files())? else {
            return Ok(None);
        };
        let scan = Arc::new(files.joined.scan.sliced(&slice)?);
        self.use_files_of(&files, &slice, scan.span()?)?;
        scan_folder::slice_directory(scan).map(Some)
    }

    fn slice_of_channel(&self, entry: &str, name: &str) -> Result<Option<Node>> {
        let Some(slice) = Name::parse(name)?.slice() else {
            return Ok(None);
        };
        let files = self.files()?;
        let series = slice.apply(&files.channel(entry)?)?;
        self.use_files_of(&files, &slice, series.span())?;
        Ok(Some(series.into()))
    }

    /// `span` is what the slice has come to.
    fn use_files_of(&self, files: &ScanFiles, slice: &Slice, span: Option<Span>) -> Result<()> {
        // Of a scan with several nodes, one more node may yet arrive.
        if slice.has_both_ends() && !slice.is_padded() && files.joined.scan.shares.len() == 1 {
            files.members.mark_complete();
        }
        let span = span.unwrap_or(GpsTime::MIN..GpsTime::MAX);
        let mut used = files.joined.leading_files.clone();
        for (member, own) in files.joined.spans.iter().enumerate() {
            if own
                .as_ref()
                .is_none_or(|own| !common_span(own, &span).is_empty())
            {
                used.push(member);
            }
        }
        files.members.use_only(&used)
    }
}

impl ScanFiles {
    fn channel(&self, name: &str) -> Result<Series> {
        scan_folder::channel_by_name(&self.joined.scan, name)
    }

    fn use_leading(&self) -> Result<()> {
        self.members.use_only(&self.joined.leading_files)
    }
}
