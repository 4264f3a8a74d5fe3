//! The coordinates along one dimension of a series.
//!
//! Slicing an axis never changes a coordinate: a row has the same time or frequency in every slice.

use std::sync::Arc;

use super::{GpsTime, SampledTime, Samples, Segment};

#[derive(Clone)]
pub enum Axis {
    Sampled(SampledTime),
    Stamps(RowTimes),
    Grid(Grid),
    Listed(ListedFrequencies),
    /// No coordinate but the position.
    Index(u64),
}

impl Axis {
    pub fn len(&self) -> u64 {
        match self {
            Self::Sampled(axis) => axis.len(),
            Self::Stamps(axis) => axis.times.len() as u64,
            Self::Grid(Grid { len, .. })
            | Self::Listed(ListedFrequencies { len, .. })
            | Self::Index(len) => *len,
        }
    }

    pub fn is_time(&self) -> bool {
        matches!(self, Self::Sampled(_) | Self::Stamps(_))
    }

    pub fn is_frequency(&self) -> bool {
        matches!(self, Self::Listed(_)) || matches!(self, Self::Grid(grid) if grid.is_frequency())
    }

    /// The contiguous runs of a time axis.
    pub fn segments(&self) -> Option<Vec<Segment>> {
        match self {
            Self::Sampled(axis) => Some(axis.segments()),
            Self::Stamps(axis) => Some(axis.segments()),
            _ => None,
        }
    }

    /// The column's name in data.txt.
    pub fn label(&self) -> &str {
        match self {
            Self::Sampled(_) | Self::Stamps(_) => "gps",
            Self::Listed(_) => "frequency",
            Self::Grid(grid) if grid.is_frequency() => "frequency",
            Self::Grid(_) => "x",
            Self::Index(_) => "index",
        }
    }

    /// The bytes of memory that its coordinates take.
    pub fn footprint(&self) -> usize {
        match self {
            Self::Sampled(axis) => size_of_val(&axis.runs[..]),
            Self::Stamps(axis) => size_of_val(&axis.times[..]),
            Self::Listed(list) => list.len as usize * size_of::<f64>(),
            Self::Grid(_) | Self::Index(_) => 0,
        }
    }
}

/// Rows that each have their own start time, in order.
#[derive(Clone)]
pub struct RowTimes {
    pub times: Arc<[GpsTime]>,
    /// The nanoseconds that a row lasts. Zero for mere points, which are never a gap apart.
    pub span: i64,
}

impl RowTimes {
    pub fn segments(&self) -> Vec<Segment> {
        let mut segments: Vec<Segment> = Vec::new();
        for (row, &start) in self.times.iter().enumerate() {
            let end = start.plus_nanos(self.span);
            match segments.last_mut() {
                Some(last) if start <= last.end || self.span == 0 => {
                    last.end = end;
                    last.rows += 1;
                }
                _ => segments.push(Segment {
                    start,
                    end,
                    first_row: row as u64,
                    rows: 1,
                }),
            }
        }
        segments
    }
}

/// Evenly spaced values other than GPS time. A slice changes only `skip` and `len`, so its values are those of the
/// uncut axis, bit for bit.
#[derive(Clone, Debug, PartialEq)]
pub struct Grid {
    pub unit: String,
    pub origin: f64,
    pub step: f64,
    pub skip: i64,
    pub len: u64,
    /// The length in seconds of the Fourier transform, if the values are its bins. Bin k is then k / tbase.
    pub tbase: Option<f64>,
}

impl Grid {
    pub fn new(unit: &str, origin: f64, step: f64, len: u64) -> Self {
        Self {
            unit: unit.into(),
            origin,
            step,
            skip: 0,
            len,
            tbase: None,
        }
    }

    pub fn hertz(origin: f64, step: f64, len: u64) -> Self {
        Self::new("Hz", origin, step, len)
    }

    pub fn bins(tbase: f64, first: i64, len: u64) -> Self {
        Self {
            skip: first,
            tbase: Some(tbase),
            ..Self::hertz(0.0, 1.0 / tbase, len)
        }
    }

    pub fn is_frequency(&self) -> bool {
        self.unit == "Hz"
    }

    pub fn value(&self, index: u64) -> f64 {
        let steps = (self.skip + index as i64) as f64;
        match self.tbase {
            Some(tbase) => steps / tbase,
            None => self.origin + steps * self.step,
        }
    }
}

/// Frequencies that the file spells out. They are float64, and read only when wanted.
#[derive(Clone)]
pub struct ListedFrequencies {
    pub values: Arc<dyn Samples>,
    pub len: u64,
    /// Whether the file holds them as float32, so that they are only as precise as that.
    pub stored_as_float32: bool,
}
