//! filterbank/: SIGPROC files with rawspec's conventions, for any FFT length F and any count I of spectra summed.
//!
//! A file's size follows from its name, and only the spectra that are read are computed.

mod sigproc;
mod spectra;

use std::ops::Range;
use std::sync::Arc;

use super::recording::Recording;
use super::series;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::limits;
use crate::model::{
    Baseband, Folder, Json, Node, SampledTime, Series, SeriesKind, SizedBytes, SkyBand, object,
};
use crate::slice;
use sigproc::Observation;
use spectra::Spectra;

#[derive(Clone, Copy, PartialEq)]
struct Resolution {
    fft_len: u64,
    summed: u64,
}

const RAWSPEC_PRODUCTS: [Resolution; 3] = [
    Resolution {
        fft_len: 1 << 20,
        summed: 51,
    },
    Resolution {
        fft_len: 8,
        summed: 128,
    },
    Resolution {
        fft_len: 1024,
        summed: 3072,
    },
];

impl Resolution {
    fn parse(name: &str) -> Option<Self> {
        let (fft_len, summed) = name
            .strip_prefix('f')?
            .strip_suffix(".fil")?
            .split_once("-i")?;
        let number = |text: &str| match text.parse::<u64>() {
            Ok(number @ 1..) if number.to_string() == text => Some(number),
            _ => None,
        };
        Some(Self {
            fft_len: number(fft_len)?,
            summed: number(summed)?,
        })
    }

    /// One that makes a picture that is about square. It fits however few the rows are.
    fn square_for(rows: u64) -> Self {
        let fft_len = 1 << (rows.max(1).ilog2() / 2).min(10);
        Self {
            fft_len,
            summed: (rows / fft_len / 256).max(1),
        }
    }

    fn file_name(self) -> String {
        format!("f{}-i{}.fil", self.fft_len, self.summed)
    }
}

/// The coarse channels that lie side by side in one filterbank.
enum CoarseChannels {
    /// A channel, or a slice of one.
    One(Box<Series>),
    Numbered(Range<u64>),
}

/// All channels side by side. With several antennas, there is a directory for each.
pub fn for_all_channels(recording: &Arc<Recording>) -> Option<Node> {
    // If the first channel can have a filterbank, all can.
    if recording.blocks.is_empty() || usable_baseband(&series::channel(recording, 0)).is_none() {
        return None;
    }
    if recording.shape().nants == 1 {
        return Some(for_antenna(recording, 0));
    }
    Some(Node::lazy_from(recording, |recording| {
        let mut folder = Folder::default();
        for antenna in 0..recording.shape().nants {
            folder.add(&format!("ant{antenna:03}"), for_antenna(recording, antenna));
        }
        Ok(folder.into())
    }))
}

fn for_antenna(recording: &Arc<Recording>, antenna: u64) -> Node {
    let count = recording.shape().channels_per_antenna();
    let recording = recording.clone();
    Node::lazy(move || {
        Filterbank::directory(
            &recording,
            CoarseChannels::Numbered(antenna * count..(antenna + 1) * count),
        )
    })
}

pub fn for_one_channel(recording: &Arc<Recording>, series: &Series) -> Option<Node> {
    usable_baseband(series)?;
    let recording = recording.clone();
    let series = series.clone();
    Some(Node::lazy(move || {
        Filterbank::directory(&recording, CoarseChannels::One(Box::new(series.clone())))
    }))
}

/// A filterbank needs complex voltages as they are stored, with a time axis and a place on the sky.
fn usable_baseband(series: &Series) -> Option<(Baseband, SkyBand)> {
    let SeriesKind::Baseband(baseband) = series.kind else {
        return None;
    };
    let is_usable = baseband.complex && !series.dtype.is_complex() && series.sampled()?.len() > 0;
    Some((baseband, baseband.band?)).filter(|_| is_usable)
}

/// What all the files of one directory share.
struct Filterbank {
    recording: Arc<Recording>,
    channels: CoarseChannels,
    /// The time axis, with its gaps filled.
    time: SampledTime,
    filled_rows: u64,
    baseband: Baseband,
    first_band: SkyBand,
}

impl CoarseChannels {
    fn count(&self) -> u64 {
        match self {
            Self::One(_) => 1,
            Self::Numbered(numbers) => numbers.end - numbers.start,
        }
    }

    /// Dropped blocks count as zeros, so that the time axis stays even.
    fn padded(&self, recording: &Arc<Recording>, index: u64) -> Result<Series> {
        match self {
            Self::One(series) => slice::padded(series),
            Self::Numbered(numbers) => {
                slice::padded(&series::channel(recording, numbers.start + index))
            }
        }
    }
}

impl Filterbank {
    fn directory(recording: &Arc<Recording>, channels: CoarseChannels) -> Result<Node> {
        let first = channels.padded(recording, 0)?;
        let (baseband, first_band) =
            usable_baseband(&first).expect("only usable channels get a filterbank");
        let filterbank = Arc::new(Self {
            recording: recording.clone(),
            channels,
            time: first
                .sampled()
                .expect("a usable channel has a time axis")
                .clone(),
            filled_rows: first
                .filled_rows
                .iter()
                .map(|rows| rows.end - rows.start)
                .sum(),
            baseband,
            first_band,
        });
        let mut folder = Folder::default();
        folder.add("info.json", Node::json_from(&filterbank, Self::info));
        for resolution in RAWSPEC_PRODUCTS
            .into_iter()
            .chain([Resolution::square_for(first.points())])
        {
            if filterbank.objection_to(resolution).is_none() {
                folder.add_entry(&resolution.file_name(), filterbank.file(resolution));
            }
        }
        folder.resolve_with(move |name| {
            let resolution = Resolution::parse(name).ok_or_else(|| malformed(name))?;
            match filterbank.objection_to(resolution) {
                Some(objection) => Err(Error::no_data(format_args!("{name}: {objection}"))),
                None => Ok(filterbank.file(resolution)),
            }
        });
        Ok(folder.into())
    }

    fn full_scale(&self) -> f32 {
        self.recording.shape().packing.full_scale()
    }

    fn info(&self) -> Result<Json> {
        let mut info = object!(
            "names": "f<F>-i<I>.fil, for any FFT length F and any count I of spectra summed",
            "coarse_channels": self.channels.count(),
            "samples": self.time.len(),
            "samples_filled_with_zeros": self.filled_rows,
            "input_divided_by": self.full_scale(),
        );
        let doubts = Observation::from_recording(&self.recording).doubts();
        if !doubts.is_empty() {
            info.insert("assumptions".into(), doubts.into());
        }
        Ok(info)
    }

    fn spectrum_count(&self, resolution: Resolution) -> u64 {
        self.time.len() / resolution.fft_len / resolution.summed
    }

    /// Why there can be no file of this resolution.
    fn objection_to(&self, resolution: Resolution) -> Option<String> {
        let fine_channels = resolution.fft_len.saturating_mul(self.channels.count());
        if resolution.fft_len > limits::FILTERBANK_FFT
            || fine_channels >= limits::FILTERBANK_CHANNELS
        {
            let [length, channels] =
                [limits::FILTERBANK_FFT, limits::FILTERBANK_CHANNELS].map(limits::as_power);
            return Some(format!(
                "the limits are an FFT length of {length}, and {channels} fine channels"
            ));
        }
        (self.spectrum_count(resolution) == 0)
            .then(|| format!("{} samples are too few for one spectrum", self.time.len()))
    }

    fn file(self: &Arc<Self>, resolution: Resolution) -> Node {
        let Resolution { fft_len, summed } = resolution;
        let SkyBand { centre, width } = self.first_band;
        let header = sigproc::Header {
            observation: Observation::from_recording(&self.recording),
            first_frequency: centre - (fft_len / 2) as f64 * width / fft_len as f64,
            frequency_step: width / fft_len as f64,
            channels: fft_len * self.channels.count(),
            start: self.time.step.time(self.time.runs[0].start),
            seconds_per_spectrum: self.time.step.seconds() * (fft_len * summed) as f64,
        };
        let body = Spectra::new(self, resolution);
        Node::file(SizedBytes::new(body.byte_len(), Arc::new(body)).after_header(header.encode()))
    }
}

fn malformed(name: &str) -> Error {
    if !name.ends_with(".fil") {
        return Error::not_found(name);
    }
    let form = "f<F>-i<I>.fil, with F and I from 1 on and no leading zeros";
    Error::new(
        ErrorKind::NotFound,
        format_args!("{name}: a filterbank is named {form}"),
    )
}
