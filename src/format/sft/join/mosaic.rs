//! Laying tiles together: first those of one band in time, and then adjacent bands that have the same times.
//!
//! Where tiles overlap, the first in path order wins.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashSet;

use crate::sft::file::FileChannel;
use crate::sft::header::{BIN_BYTES, SftHeader};
use crate::sft::rows::BlockRows;
use gwfs_base::error::Result;
use gwfs_model::{
    Axis, GpsTime, MOST_HINTED_PIECES, ReadKind, ReadPart, Samples, Series, Span, Supply,
    for_spans, for_strides,
};

/// A band is compared with so many of the latest groups. More sets of times than this are never interleaved.
const GROUPS_TRIED: usize = 8;

/// Some rows and some bins of one file. Neither range is empty.
#[derive(Clone)]
pub struct Tile {
    pub member: usize,
    file: Arc<BlockRows>,
    /// The times of all the rows of the file.
    file_times: Arc<[GpsTime]>,
    rows: Range<usize>,
    pub bins: Range<i64>,
}

impl Tile {
    pub fn whole(member: usize, FileChannel { rows, times }: FileChannel) -> Self {
        Self {
            member,
            bins: rows.header.bins(),
            file: rows,
            rows: 0..times.len(),
            file_times: times,
        }
    }

    pub fn header(&self) -> &SftHeader {
        &self.file.header
    }

    pub fn times(&self) -> &[GpsTime] {
        &self.file_times[self.rows.clone()]
    }

    pub fn span(&self) -> Span {
        self.file_times[self.rows.start]
            ..self.file_times[self.rows.end - 1].plus_nanos(self.header().duration_nanos())
    }

    /// The rows that start in `span`.
    pub fn within_times(&self, span: &Span) -> Option<Self> {
        let row_at = |limit| {
            self.file_times
                .partition_point(|time| *time < limit)
                .clamp(self.rows.start, self.rows.end)
        };
        let rows = row_at(span.start)..row_at(span.end);
        (!rows.is_empty()).then(|| Self {
            rows,
            ..self.clone()
        })
    }

    pub fn within_bins(&self, wanted: &Range<i64>) -> Option<Self> {
        let bins = self.bins.start.max(wanted.start)..self.bins.end.min(wanted.end);
        (!bins.is_empty()).then(|| Self {
            bins,
            ..self.clone()
        })
    }
}

/// Successive rows of one file.
struct RowRun {
    file: Arc<BlockRows>,
    first_file_row: u64,
    /// The band's row at which it starts.
    first_row: u64,
}

/// The tiles with the same bins, joined in time.
struct Band {
    bins: Range<i64>,
    times: Arc<[GpsTime]>,
    runs: Vec<RowRun>,
    /// The member that gives its first row.
    first_member: usize,
}

impl Band {
    /// `distinct_times` lets bands share their times.
    fn new(tiles: &[&Tile], distinct_times: &mut HashSet<Arc<[GpsTime]>>) -> Self {
        let mut rows: Vec<(GpsTime, &Tile, usize)> = Vec::new();
        for tile in tiles {
            rows.extend(
                tile.rows
                    .clone()
                    .map(|row| (tile.file_times[row], *tile, row)),
            );
        }
        rows.sort_by_key(|(time, ..)| *time);
        rows.dedup_by_key(|(time, ..)| *time);
        let mut runs: Vec<RowRun> = Vec::new();
        for ((_, tile, file_row), row) in rows.iter().zip(0..) {
            let continues = |run: &RowRun| {
                Arc::ptr_eq(&run.file, &tile.file) && run.file_row(row) == *file_row as u64
            };
            if !runs.last().is_some_and(continues) {
                runs.push(RowRun {
                    file: tile.file.clone(),
                    first_file_row: *file_row as u64,
                    first_row: row,
                });
            }
        }
        runs.shrink_to_fit();
        let times = distinct_times
            .get_or_insert(rows.iter().map(|(time, ..)| *time).collect())
            .clone();
        Self {
            bins: tiles[0].bins.clone(),
            times,
            runs,
            first_member: rows[0].1.member,
        }
    }

    fn run_at(&self, row: u64) -> &RowRun {
        &self.runs[self.runs.partition_point(|run| run.first_row <= row) - 1]
    }
}

impl RowRun {
    fn file_row(&self, row: u64) -> u64 {
        self.first_file_row + row - self.first_row
    }
}

/// A series for each rectangle that the tiles fill. `kind` says whether they are whole blocks or parts of them.
pub fn mosaics(tiles: &[Tile], kind: ReadKind) -> Vec<Series> {
    let mut by_bins: BTreeMap<(i64, i64), Vec<&Tile>> = BTreeMap::new();
    for tile in tiles {
        by_bins
            .entry((tile.bins.start, tile.bins.end))
            .or_default()
            .push(tile);
    }
    let mut distinct_times = HashSet::new();
    let mut groups: Vec<BandGroup> = Vec::new();
    for tiles in by_bins.into_values() {
        let band = Band::new(&tiles, &mut distinct_times);
        match groups
            .iter_mut()
            .rev()
            .take(GROUPS_TRIED)
            .find(|group| group.is_continued_by(&band))
        {
            Some(group) => {
                group.bins.end = group.bins.end.max(band.bins.end);
                group.bands.push(band);
            }
            None => groups.push(BandGroup {
                bins: band.bins.clone(),
                bands: vec![band],
            }),
        }
    }
    groups
        .into_iter()
        .map(|group| group.into_series(kind))
        .collect()
}

/// Bands that touch or overlap and have the same times, in order of their lowest bins.
struct BandGroup {
    bins: Range<i64>,
    bands: Vec<Band>,
}

/// Some bins of every row, which come from one band.
struct ColumnRun {
    band: usize,
    first_bin: i64,
}

impl BandGroup {
    fn is_continued_by(&self, band: &Band) -> bool {
        band.bins.start <= self.bins.end && Arc::ptr_eq(&band.times, &self.bands[0].times)
    }

    fn columns(&self) -> Vec<ColumnRun> {
        let mut edges: Vec<i64> = self
            .bands
            .iter()
            .flat_map(|band| [band.bins.start, band.bins.end])
            .collect();
        edges.sort_unstable();
        edges.dedup();
        // The end of each band that has begun, by its rank.
        let mut begun: BTreeMap<(usize, usize), i64> = BTreeMap::new();
        let mut bands = self.bands.iter().enumerate().peekable();
        let mut columns = Vec::new();
        for first_bin in edges {
            while let Some((number, band)) = bands.next_if(|(_, band)| band.bins.start <= first_bin)
            {
                begun.insert((band.first_member, number), band.bins.end);
            }
            while begun
                .first_key_value()
                .is_some_and(|(_, end)| *end <= first_bin)
            {
                begun.pop_first();
            }
            if let Some((&(_, band), _)) = begun.first_key_value() {
                columns.push(ColumnRun { band, first_bin });
            }
        }
        columns
    }

    fn into_series(self, kind: ReadKind) -> Series {
        let first = &self.bands[0];
        let (first_file, times) = (first.runs[0].file.clone(), first.times.clone());
        let columns = self.columns();
        let end_bins = columns
            .iter()
            .skip(1)
            .map(|column| column.first_bin)
            .chain([self.bins.end]);
        let column_ends = end_bins
            .map(|bin| (bin - self.bins.start) as u64 * BIN_BYTES)
            .collect();
        let run_bytes: usize = self
            .bands
            .iter()
            .map(|band| size_of::<Band>() + size_of_val(&band.runs[..]))
            .sum();
        let footprint = run_bytes + 2 * size_of_val(&columns[..]);
        let mosaic = Arc::new(Mosaic {
            bands: self.bands,
            columns,
            column_ends,
            kind,
        });
        let shared = mosaic.clone();
        let origins = Arc::new(move |time, bin| shared.origin(time, bin));
        let first = crate::sft::series(&first_file, Some(times), origins);
        let axes = vec![
            first.axes()[0].clone(),
            Axis::Grid(first_file.header.grid(&self.bins)),
        ];
        first
            .laid_out(axes, Vec::new())
            .supplied_by(Supply::stored(mosaic, footprint))
    }
}

struct Mosaic {
    bands: Vec<Band>,
    columns: Vec<ColumnRun>,
    /// The byte of a row at which each run of columns ends.
    column_ends: Vec<u64>,
    kind: ReadKind,
}

impl Mosaic {
    fn row_bytes(&self) -> u64 {
        self.column_ends[self.column_ends.len() - 1]
    }

    /// The file that has a run of columns in this row, and the offset of their first byte in its rows.
    fn locate(&self, row: u64, column: usize) -> (&BlockRows, u64) {
        let ColumnRun { band, first_bin } = self.columns[column];
        let run = self.bands[band].run_at(row);
        let header = &run.file.header;
        let row_start = run.file_row(row) * header.data_len();
        (
            &run.file,
            row_start + (first_bin - header.bins().start) as u64 * BIN_BYTES,
        )
    }

    /// The file and the row in it that give this bin of the block that starts at `time`.
    fn origin(&self, time: GpsTime, bin: i64) -> (Arc<BlockRows>, usize) {
        let column = self
            .columns
            .partition_point(|column| column.first_bin <= bin)
            .saturating_sub(1);
        let band = &self.bands[self.columns[column].band];
        let row = band.times.partition_point(|other| *other < time) as u64;
        let run = band.run_at(row);
        (run.file.clone(), run.file_row(row) as usize)
    }

    /// Adds a part for each block that a read touches.
    fn split<'a>(
        &'a self,
        offset: u64,
        out: &'a mut [u8],
        parts: &mut Vec<ReadPart<'a>>,
    ) -> Result<()> {
        for_strides(self.row_bytes(), offset, out, |row, offset, out| {
            for_spans(&self.column_ends, offset, out, |column, offset, out| {
                let (samples, start) = self.locate(row, column);
                parts.push(ReadPart {
                    samples,
                    offset: start + offset,
                    out,
                });
                Ok(())
            })
        })
    }

    fn fill(&self, parts: Vec<ReadPart>, kind: ReadKind) -> Result<()> {
        let runtime = self.bands[0].runs[0].file.runtime();
        runtime.read_parts(parts, |part| part.fill(kind))
    }
}

impl Samples for Mosaic {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let mut parts = Vec::new();
        self.split(offset, out, &mut parts)?;
        self.fill(parts, self.kind)
    }

    fn gather(&self, offset: u64, width: usize, stride: u64, out: &mut [u8]) -> Result<()> {
        let mut parts = Vec::new();
        for (share, row) in out.chunks_mut(width).zip(0..) {
            self.split(offset + row * stride, share, &mut parts)?;
        }
        self.fill(parts, ReadKind::PartsOfRows)
    }

    fn prefetch(&self, range: Range<u64>) {
        if self.kind == ReadKind::PartsOfRows {
            return;
        }
        let rows = range.start.div_ceil(self.row_bytes())..range.end.div_ceil(self.row_bytes());
        for row in rows.take(MOST_HINTED_PIECES / self.columns.len()) {
            for column in 0..self.columns.len() {
                let (file, start) = self.locate(row, column);
                file.prefetch(start..start + 1);
            }
        }
    }

    /// Files of one kind have one version, so what holds for one holds for all.
    fn verified(&self, kind: ReadKind) -> bool {
        self.bands[0].runs[0]
            .file
            .verified(if kind == ReadKind::WholeRows {
                self.kind
            } else {
                kind
            })
    }
}
