//! channels.tsv of a data set.
//!
//! It goes by a few files that are spread over the data set's time, and by all files whose channels the saved index has.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::FrameDataset;
use super::archive::Archive;
use crate::frame::read::container::Container;
use crate::frame::saved::{ChannelMetadata, ChannelTable, start_of};
use gwfs_base::error::Result;
use gwfs_base::limits;
use gwfs_base::text::path_field;
use gwfs_dataset::{CHANNELS_TSV_HEADER, FEW_FILES, NominalSpan, Which, catch_unusable};
use gwfs_model::{GpsTime, Span};
use gwfs_saved::SharedId;

const MANY_CHANNELS: usize = 10_000;

/// All the channels of one file.
struct FileTable {
    table: ChannelTable,
    container: Arc<Container>,
    start: GpsTime,
}

impl FileTable {
    fn saved(archive: &Archive, nominal: &NominalSpan) -> Result<Option<Self>> {
        // An unusable file is told of by whoever reads its time.
        let Ok(Some(file)) = catch_unusable(archive.saved_file(nominal))? else {
            return Ok(None);
        };
        Ok(ChannelTable::find(&file).map(|table| Self {
            table,
            container: file.container,
            start: file.start,
        }))
    }

    /// Reads the table of a file's channels. None if the file is unusable.
    fn read(archive: &Archive, nominal: &NominalSpan) -> Result<Option<Arc<Self>>> {
        let read = || {
            let file = archive.files.get(nominal.member)?;
            Ok(Arc::new(Self {
                table: ChannelTable::read(&file)?,
                container: file.index.container.clone(),
                start: start_of(&file.confirmed_frames()?.frames),
            }))
        };
        // An unusable file is told of by whoever reads its time.
        Ok(catch_unusable(archive.members().summary(nominal.member, "", read))?.ok())
    }
}

/// The first and the last time of each channel, by the fields of its row before those.
#[derive(Default)]
struct ChannelRows {
    spans: BTreeMap<String, Option<Span>>,
    /// The earliest and the latest start of a file that each bucket has been seen in.
    bucket_starts: HashMap<SharedId, RangeInclusive<GpsTime>>,
}

impl ChannelRows {
    /// Adds the channels of the files that have this table, and start within `starts`. False if the index has lost a
    /// part of the table.
    fn add(&mut self, dataset: &str, file: &FileTable, starts: &RangeInclusive<GpsTime>) -> bool {
        let Container { source, caches, .. } = &*file.container;
        for (number, id) in file.table.bucket_ids.iter().enumerate() {
            let seen = self.bucket_starts.get(id);
            if seen.is_some_and(|seen| seen.contains(starts.start()) && seen.contains(starts.end()))
            {
                continue;
            }
            let Some(bucket) = file.table.bucket(source, caches, number) else {
                return false;
            };
            let all_starts = seen.map_or(starts.clone(), |seen| widest(seen, starts));
            self.bucket_starts.insert(*id, all_starts);
            for (entry, metadata) in bucket.iter() {
                self.add_channel(
                    &format!("{}\t{dataset}", path_field(entry)),
                    metadata,
                    file,
                    starts,
                );
            }
        }
        true
    }

    fn add_channel(
        &mut self,
        names: &str,
        metadata: &ChannelMetadata,
        file: &FileTable,
        starts: &RangeInclusive<GpsTime>,
    ) {
        if metadata.pieces.is_empty() {
            self.spans.entry(format!("{names}\t\t\t")).or_default();
        }
        let no_samples = Arc::new(Vec::new());
        let pieces = metadata.pieces.iter();
        for piece in
            pieces.filter_map(|own| own.piece(&file.container, GpsTime(0), no_samples.clone()))
        {
            let rate = piece
                .interval
                .map_or(String::new(), |own| own.rate().to_string());
            let dtype = piece.vector.dtype().map_or("", |dtype| dtype.name());
            let fields = format!(
                "{names}\t{rate}\t{dtype}\t{}",
                path_field(&piece.vector.unit)
            );
            let span = self.spans.entry(fields).or_default();
            if !piece.rows.is_empty() {
                let first = starts.start().plus_nanos(piece.span().start.0);
                let last = starts.end().plus_nanos(piece.span().end.0);
                let span = span.get_or_insert(first..last);
                *span = span.start.min(first)..span.end.max(last);
            }
        }
    }

    fn into_text(self, based_on: &str) -> Vec<u8> {
        let mut text = String::from(CHANNELS_TSV_HEADER);
        for (fields, span) in self.spans {
            let times = span.map_or("\t".into(), |span| format!("{}\t{}", span.start, span.end));
            text += &format!("{fields}\t{times}\t{based_on}\n");
        }
        text.into_bytes()
    }
}

fn widest(a: &RangeInclusive<GpsTime>, b: &RangeInclusive<GpsTime>) -> RangeInclusive<GpsTime> {
    *a.start().min(b.start())..=*a.end().max(b.end())
}

/// Files that have the same table, with the first of them.
struct AlikeFiles<'a> {
    first: (&'a NominalSpan, Arc<FileTable>),
    starts: RangeInclusive<GpsTime>,
    nominal_spans: Vec<&'a NominalSpan>,
}

/// Visiting every channel of a large file reads most of it. So one that has the channels of another is passed over,
/// unless it is the last.
fn worth_reading(few: &Archive) -> Result<Vec<&NominalSpan>> {
    let runtime = few.members().runtime();
    let digests_of_large = runtime.map_io(&few.nominal_spans.all, |nominal| {
        Ok(match few.names_in(nominal)? {
            Ok(names) if names.entries.len() > MANY_CHANNELS => Some(names.entries.digest()),
            _ => None,
        })
    })?;
    let mut worth = Vec::new();
    for (place, (nominal, digest)) in few
        .nominal_spans
        .all
        .iter()
        .zip(&digests_of_large)
        .enumerate()
    {
        let is_repeat = digest.is_some() && digests_of_large[..place].contains(digest);
        if !is_repeat || place + 1 == digests_of_large.len() {
            worth.push(nominal);
        }
    }
    Ok(worth)
}

impl FrameDataset {
    /// The files to ask the index about. They include the few.
    pub(super) fn files_for_index(&self) -> Result<Option<Arc<Archive>>> {
        let index = self.dataset.runtime().index();
        index
            .map(|_| self.select(Which::Spread(limits::SURVEY_FILES)))
            .transpose()
    }

    /// The files whose tables of channels the saved index has, grouped by table, in the order of each group's first
    /// file.
    fn indexed_files<'a>(&self, archive: &'a Archive) -> Result<Vec<AlikeFiles<'a>>> {
        let groups: Mutex<HashMap<Arc<Vec<SharedId>>, AlikeFiles>> = Mutex::default();
        self.dataset
            .runtime()
            .map_io(&archive.nominal_spans.all, |nominal| {
                let Some(file) = FileTable::saved(archive, nominal)?.map(Arc::new) else {
                    return Ok(());
                };
                let starts = file.start..=file.start;
                let mut groups = groups.lock();
                let group = groups
                    .entry(file.table.bucket_ids.clone())
                    .or_insert(AlikeFiles {
                        first: (nominal, file.clone()),
                        starts: starts.clone(),
                        nominal_spans: Vec::new(),
                    });
                if nominal.member < group.first.0.member {
                    group.first = (nominal, file);
                }
                group.starts = widest(&group.starts, &starts);
                group.nominal_spans.push(nominal);
                Ok(())
            })?;
        let mut groups = Vec::from_iter(groups.into_inner().into_values());
        groups.sort_by_key(|group| group.first.0.member);
        Ok(groups)
    }

    pub(super) fn channels_tsv(&self) -> Result<Vec<u8>> {
        let dataset = path_field(&self.dataset.name());
        let mut rows = ChannelRows::default();
        let mut seen_paths = hashbrown::HashSet::new();
        if let Some(archive) = self.files_for_index()? {
            let mut used = Vec::new();
            for AlikeFiles {
                first,
                starts,
                nominal_spans,
            } in self.indexed_files(&archive)?
            {
                if rows.add(&dataset, &first.1, &starts) {
                    used.extend(nominal_spans);
                }
            }
            archive.use_only(&used)?;
            seen_paths.extend(
                used.iter()
                    .map(|nominal| archive.members().path(nominal.member)),
            );
        }
        let few = self.select(Which::Spread(FEW_FILES))?;
        let mut others = worth_reading(&few)?;
        others.retain(|nominal| !seen_paths.contains(&few.members().path(nominal.member)));
        let rows = Mutex::new(rows);
        let were_seen = self.dataset.runtime().map_io(&others, |nominal| {
            let file = FileTable::read(&few, nominal)?;
            Ok(file
                .is_some_and(|file| rows.lock().add(&dataset, &file, &(file.start..=file.start))))
        })?;
        let seen = seen_paths.len() + were_seen.iter().filter(|was_seen| **was_seen).count();
        let based_on = match seen == self.dataset.file_count()? {
            true => "all files".into(),
            false => format!("a sample of {seen} files"),
        };
        Ok(rows.into_inner().into_text(&based_on))
    }

    /// The first file of each distinct table of channels in the saved index.
    pub(super) fn one_of_each_saved_table<'a>(
        &self,
        archive: &'a Archive,
    ) -> Result<Vec<&'a NominalSpan>> {
        let groups = self.indexed_files(archive)?;
        Ok(groups.iter().map(|group| group.first.0).collect())
    }
}
