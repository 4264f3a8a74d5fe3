//! Channels whose points agree, as one series with a column for each.

use std::ops::Range;
use std::sync::Arc;

use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_model::{
    Axis, ChannelGroup, Components, Description, Dtype, Facts, Number, ReadKind, Samples, Series,
    Supply, Values, in_whole_units,
};
use gwfs_runtime::Runtime;

/// The bytes of all the channels together that are read at a time.
const BATCH_BYTES: usize = 1 << 20;

/// A group as one series, with a column for each channel. It fails, and says what would help, if a row could not hold
/// one point of each. No value is interpolated.
pub fn as_columns(runtime: &Arc<Runtime>, group: &ChannelGroup) -> Result<Series> {
    let first = &group.channels[0];
    for other in &group.channels[1..] {
        if let Some(cause) = disagreement(first, other) {
            let cause = format_args!("{} and {} {cause}", first.name(), other.name());
            // Any other errno would stop a glob for `data.txt` at this directory.
            return Err(Error::new(ErrorKind::NotFound, cause));
        }
    }
    let dtype = common_dtype(&group.channels);
    let has_one_unit = group.channels.iter().all(|own| own.unit() == first.unit());
    let mut values = Values::new(dtype, if has_one_unit { first.unit() } else { "" });
    values.components = Components {
        shape: [
            &[group.channels.len() as u64][..],
            &first.components().shape,
        ]
        .concat(),
        labels: group.channels.iter().flat_map(labels).collect(),
    };
    let samples = Arc::new(Interleaved {
        runtime: runtime.clone(),
        channels: group.channels.clone(),
        dtype,
        cell_bytes: (first.components().count() * dtype.size()) as usize,
    });
    let supply = Supply {
        samples,
        footprint: 0,
        working_bytes: group.working_bytes(),
    };
    let description = Description::new(group.name(), Facts::default()).at(*first.epoch());
    let columns = Series::new(description, values, first.axes().into(), supply);
    columns.check_limits()?;
    Ok(columns.laid_out(first.axes().into(), first.filled_rows().into()))
}

fn disagreement(first: &Series, other: &Series) -> Option<&'static str> {
    match (&first.axes()[0], &other.axes()[0]) {
        (Axis::Sampled(own), Axis::Sampled(other)) if own.interval != other.interval => {
            return Some("differ in their rates; add resample=RATE or trend=SECONDS");
        }
        (Axis::Sampled(own), Axis::Sampled(other)) if own.segments() == other.segments() => {}
        (Axis::Sampled(_), _) => {
            return Some(
                "are sampled at different times; add trend=SECONDS, or resample= to a rate that puts both on one grid",
            );
        }
        (Axis::Grid(own), Axis::Grid(other)) if own == other => {}
        _ => {
            return Some(
                "differ in their frequencies; take a band that both have, or add resample=RATE before the spectrum",
            );
        }
    }
    (first.components() != other.components())
        .then_some("differ in the number of values that a sample has")
}

/// The type of the columns: that of the channels if they have only one, and else the widest there is.
fn common_dtype(channels: &[Series]) -> Dtype {
    let own = channels[0].dtype();
    if channels.iter().all(|other| other.dtype() == own) {
        own
    } else if channels.iter().any(|other| other.dtype().is_complex()) {
        Dtype::C128
    } else {
        Dtype::F64
    }
}

fn labels(channel: &Series) -> Vec<String> {
    match &channel.components().labels[..] {
        [] => vec![channel.name().into()],
        own => own
            .iter()
            .map(|label| format!("{}.{label}", channel.name()))
            .collect(),
    }
}

struct Interleaved {
    runtime: Arc<Runtime>,
    channels: Vec<Series>,
    dtype: Dtype,
    /// What one channel takes of a row.
    cell_bytes: usize,
}

impl Interleaved {
    fn row_bytes(&self) -> usize {
        self.cell_bytes * self.channels.len()
    }

    fn fill(&self, first_row: u64, out: &mut [u8]) -> Result<()> {
        let mut columns = vec![0; out.len()];
        let column_bytes = out.len() / self.channels.len();
        let parts = self.channels.iter().zip(columns.chunks_mut(column_bytes));
        let read = |(channel, column)| self.read_column(channel, first_row, column);
        self.runtime.read_parts(parts.collect(), read)?;
        // A cell of a constant size is copied in one instruction, and any other by a call.
        match self.cell_bytes {
            4 => interleave(&columns, column_bytes, 4, out),
            8 => interleave(&columns, column_bytes, 8, out),
            cell_bytes => interleave(&columns, column_bytes, cell_bytes, out),
        }
        Ok(())
    }

    fn read_column(&self, channel: &Series, first_row: u64, out: &mut [u8]) -> Result<()> {
        let (dtype, offset) = (channel.dtype(), first_row * channel.point_bytes());
        if dtype == self.dtype {
            return channel.samples().read(offset, out);
        }
        let row_count = out.len() / self.cell_bytes;
        let mut stored = vec![0; row_count * channel.point_bytes() as usize];
        channel.samples().read(offset, &mut stored)?;
        require_exact_floats(channel, &stored)?;
        // A real value among complex ones has an imaginary part of 0, which `out` holds already.
        let parts_apart = self.dtype.parts() / dtype.parts();
        let parts = out.as_chunks_mut().0.iter_mut().step_by(parts_apart);
        for (part, value) in parts.zip(dtype.to_f64s(&stored)) {
            *part = value.to_le_bytes();
        }
        // The 0 that pads an integer would pass for a sample among floats.
        let (rows, filler) = (first_row..first_row + row_count as u64, self.dtype.filler());
        let byte_of =
            |row: u64| (row.clamp(rows.start, rows.end) - rows.start) as usize * self.cell_bytes;
        for padding in channel.padding_in(&rows) {
            for value in
                out[byte_of(padding.start)..byte_of(padding.end)].chunks_exact_mut(filler.len())
            {
                value.copy_from_slice(&filler);
            }
        }
        Ok(())
    }
}

/// Turns columns, which lie one after another, into rows.
#[inline(always)]
fn interleave(columns: &[u8], column_bytes: usize, cell_bytes: usize, rows: &mut [u8]) {
    let row_bytes = columns.len() / column_bytes * cell_bytes;
    for (number, row) in rows.chunks_exact_mut(row_bytes).enumerate() {
        let cells = row.chunks_exact_mut(cell_bytes);
        for (cell, column) in cells.zip(columns.chunks_exact(column_bytes)) {
            cell.copy_from_slice(&column[number * cell_bytes..][..cell_bytes]);
        }
    }
}

fn require_exact_floats(channel: &Series, stored: &[u8]) -> Result<()> {
    let dtype = channel.dtype();
    if !matches!(dtype, Dtype::I64 | Dtype::U64) {
        return Ok(());
    }
    for bytes in stored.chunks_exact(dtype.size() as usize) {
        if let Number::Integer(value) = Number::from_bytes(bytes, dtype)
            && value as f64 as i128 != value
        {
            return Err(Error::no_data(format_args!(
                "{}: a column of float64 cannot hold its value {value}; data.h5 keeps each channel's own type",
                channel.name()
            )));
        }
    }
    Ok(())
}

impl Samples for Interleaved {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let rows_per_batch = (BATCH_BYTES / self.row_bytes()).max(1);
        in_whole_units(self.row_bytes(), offset, out, |first, out| {
            let batches = out.chunks_mut(rows_per_batch * self.row_bytes());
            for (batch, first) in batches.zip((first..).step_by(rows_per_batch)) {
                self.fill(first, batch)?;
            }
            Ok(())
        })
    }

    fn prefetch(&self, range: Range<u64>) {
        let row_bytes = self.row_bytes() as u64;
        let rows = range.start / row_bytes..range.end.div_ceil(row_bytes);
        for channel in &self.channels {
            let bytes = rows.start * channel.point_bytes()..rows.end * channel.point_bytes();
            channel.samples().prefetch(bytes);
        }
    }

    fn verified(&self, kind: ReadKind) -> bool {
        self.channels.iter().all(|own| own.samples().verified(kind))
    }
}
