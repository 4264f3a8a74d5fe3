//! `@info`: what an archive holds, and what has failed lately. Each of its files is made anew at each look.

use std::sync::Arc;
use std::time::SystemTime;

use hashbrown::HashMap;

use super::Namespace;
use crate::all::{DatasetAddress, FileRow, Inventory};
use crate::freshness::FreshnessCutoff;
use crate::item::{Body, TreeItem};
use crate::mirror::SourceEntry;
use crate::status;
use gwfs_base::error::{Error, Result};
use gwfs_base::ids::digest;
use gwfs_base::text::path_field;
use gwfs_dataset::{DatasetSummary, ERRORS};
use gwfs_memory::SpillWriter;
use gwfs_model::{GpsTime, SizedBytes, computed};

pub const DATASETS_TSV: &str = "datasets.tsv";
pub const FILES_TSV: &str = "files.tsv";
const DATASETS_HEADER: &str = "dataset\tformat\tfiles\tbytes\tgps_start\tgps_end\tseconds\tutc_start\tlow_hz\thigh_hz\tdetector\tsource\n";
const FILES_HEADER: &str = "path\tformat\tbytes\tdataset\tgps_start\tgps_end\treason\n";

/// The files of one data set.
#[derive(Clone, Copy, Default)]
struct Totals {
    files: u64,
    bytes: u64,
}

impl Namespace {
    pub(super) fn info_child(
        &self,
        parent: &TreeItem,
        top: Option<&Arc<SourceEntry>>,
        name: &str,
    ) -> Result<TreeItem> {
        match (name, top) {
            (ERRORS, _) => Ok(match status::errors_text(&self.mirror) {
                Some(text) => parent.snapshot_child(text),
                None => parent.text_child(b"Nothing has failed.\n".into()),
            }),
            (DATASETS_TSV, Some(top)) => self.datasets_tsv(parent, top),
            (FILES_TSV, Some(top)) => self.files_tsv(parent, top),
            _ => Err(Error::not_found(name)),
        }
    }

    /// A sentence on the files that may have channels and are in no data set, after a semicolon. It is empty if there are
    /// none.
    pub(super) fn remark_on_unjoined(
        &self,
        cutoff: FreshnessCutoff,
        top: &Arc<SourceEntry>,
    ) -> Result<String> {
        let count = self.joins.catalogs.unjoined_channel_files(top, cutoff)?;
        let (files, were) = if count == 1 {
            ("file is", "was")
        } else {
            ("files are", "were")
        };
        Ok(match count {
            0 => String::new(),
            _ => format!(
                "; {count} {files} in no data set and {were} not searched: see @info/{FILES_TSV}"
            ),
        })
    }

    fn datasets_tsv(&self, parent: &TreeItem, top: &Arc<SourceEntry>) -> Result<TreeItem> {
        let inventory = Inventory::new(&self.joins.catalogs, &self.mirror, top, parent.cutoff)?;
        let mut totals: HashMap<usize, Totals> = HashMap::new();
        let modified = inventory.for_each_file(|row| {
            for dataset in row.datasets {
                let own = totals.entry(*dataset).or_default();
                own.files += 1;
                own.bytes += row.bytes.iter().sum::<u64>();
            }
            Ok(())
        })?;
        let mut text = String::from(DATASETS_HEADER);
        for (number, (name, format)) in inventory.datasets.iter().enumerate() {
            let Some(Totals { files, bytes }) = totals.get(&number) else {
                continue;
            };
            let archive = self.joins.archive(Some(top), parent.cutoff);
            let address = DatasetAddress::own(name);
            let summary = self
                .joins
                .consult(archive, |evaluation| evaluation.summary(&address))?;
            text += &format!(
                "{name}\t{format}\t{files}\t{bytes}\t{}\n",
                summary_fields(&summary)
            );
        }
        Ok(with_time(parent.text_child(text.into_bytes()), modified))
    }

    /// The text of 500,000 files takes 50 MB, so it goes to a temporary file.
    fn files_tsv(&self, parent: &TreeItem, top: &Arc<SourceEntry>) -> Result<TreeItem> {
        let inventory = Inventory::new(&self.joins.catalogs, &self.mirror, top, parent.cutoff)?;
        let mut text = SpillWriter::new(&self.runtime().memory);
        text.write(FILES_HEADER.as_bytes())?;
        let mut item = parent.text_child(Vec::new());
        let modified = inventory.for_each_file(|row| {
            let line = file_line(row, &inventory);
            item.content_version = digest((item.content_version, &line));
            text.write(line.as_bytes())
        })?;
        let text = text.finish()?;
        let len = text.len();
        let bytes = computed(1, move |offset, out| text.read_at(offset, out));
        item.body = Body::Snapshot(Arc::new(SizedBytes::new(len, bytes)));
        Ok(with_time(item, modified))
    }
}

fn with_time(item: TreeItem, latest_change: SystemTime) -> TreeItem {
    TreeItem {
        modified: item.modified.max(latest_change),
        ..item
    }
}

fn or_empty(value: Option<impl ToString>) -> String {
    value.map_or(String::new(), |value| value.to_string())
}

fn summary_fields(summary: &DatasetSummary) -> String {
    let extent = summary.times.extent();
    let (start, end) = extent.map(|span| (span.start, span.end)).unzip();
    let nanos: i128 = summary
        .times
        .spans()
        .map(|span| i128::from(span.end.0) - i128::from(span.start.0))
        .sum();
    let (low, high) = summary
        .band
        .clone()
        .map(|band| (band.start, band.end))
        .unzip();
    let fields = [
        or_empty(start.map(GpsTime::short)),
        or_empty(end.map(GpsTime::short)),
        or_empty(start.map(|_| GpsTime::from_nanos(nanos).short())),
        or_empty(start.map(GpsTime::utc)),
        or_empty(low),
        or_empty(high),
        path_field(&summary.detector),
        path_field(&summary.source),
    ];
    fields.join("\t")
}

fn file_line(row: &FileRow, inventory: &Inventory) -> String {
    let fields = [
        path_field(&row.path.to_string_lossy()),
        or_empty(row.format),
        or_empty(row.bytes),
        or_empty(
            row.datasets
                .first()
                .map(|number| &inventory.datasets[*number].0),
        ),
        or_empty(row.span.as_ref().map(|span| span.start.short())),
        or_empty(row.span.as_ref().map(|span| span.end.short())),
        path_field(&row.reason),
    ];
    fields.join("\t") + "\n"
}
