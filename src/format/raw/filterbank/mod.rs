//! filterbank/: SIGPROC and FBH5 files with rawspec's conventions, for any FFT length and any count of spectra summed.
//!
//! A file's size follows from its name, and only the spectra that are read are computed.

mod header;
mod name;
mod spectra;
mod transform;

use std::sync::Arc;

use super::observation::Observation;
use super::recording::Recording;
use super::shortened;
use gwfs_base::error::{Error, Result};
use gwfs_base::limits;
use gwfs_model::{
    Baseband, Cost, FixedDirectory, Json, Node, SampledTime, Series, SeriesKind, SizedBytes,
    SkyBand, object,
};
use header::Header;
use name::{FileKind, FilterbankName, Products, Resolution};
use spectra::Spectra;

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
/// HDF5 takes longer over a smaller chunk than it would over the bytes around it.
const LEAST_CHUNK_LEN: u64 = 256;

/// The coarse channels that lie side by side in one filterbank.
pub struct CoarseChannels {
    pub count: u64,
    /// The number of channels that no node recorded.
    pub missing_count: u64,
    /// Dropped blocks count as zeros, so that the time axis stays even. None for a missing channel.
    pub padded: Box<dyn Fn(u64) -> Result<Option<Series>> + Send + Sync>,
    /// One padded channel of each node.
    pub examples: Box<dyn Fn() -> Result<Vec<Series>> + Send + Sync>,
}

pub fn for_one_channel(recording: &Arc<Recording>, series: &Series) -> Option<Node> {
    let (_, band) = usable_baseband(series)?;
    let recording = recording.clone();
    let series = series.clone();
    Some(Node::lazy(move || {
        let padded = gwfs_slice::padded(&series)?;
        let prefix = format!("{}_c{}", shortened(recording.stem()), series.name());
        let (only, example) = (padded.clone(), padded.clone());
        let channels = CoarseChannels {
            count: 1,
            missing_count: 0,
            padded: Box::new(move |_| Ok(Some(only.clone()))),
            examples: Box::new(move || Ok(vec![example.clone()])),
        };
        Ok(Filterbank::new(&recording, channels, &padded, band).directory(&prefix))
    }))
}

/// A filterbank needs complex voltages as they are stored, with a time axis and a place on the sky.
fn usable_baseband(series: &Series) -> Option<(Baseband, SkyBand)> {
    let SeriesKind::Baseband(baseband) = *series.kind() else {
        return None;
    };
    let is_usable = baseband.complex && !series.dtype().is_complex() && series.sampled()?.len() > 0;
    Some((baseband, baseband.band?)).filter(|_| is_usable)
}

/// What all the files of one directory share.
pub struct Filterbank {
    recording: Arc<Recording>,
    channels: CoarseChannels,
    /// The time axis, with its gaps filled.
    time: SampledTime,
    baseband: Baseband,
    first_band: SkyBand,
}

fn filled_rows(series: &Series) -> u64 {
    series
        .filled_rows()
        .iter()
        .map(|rows| rows.end - rows.start)
        .sum()
}

impl Filterbank {
    /// `example` is any of the channels, padded.
    pub fn new(
        recording: &Arc<Recording>,
        channels: CoarseChannels,
        example: &Series,
        first_band: SkyBand,
    ) -> Arc<Self> {
        let (baseband, _) =
            usable_baseband(example).expect("only usable channels get a filterbank");
        let time = example
            .sampled()
            .expect("a usable channel has a time axis")
            .clone();
        Arc::new(Self {
            recording: recording.clone(),
            channels,
            time,
            baseband,
            first_band,
        })
    }

    /// turboSETI names its results after its input, so the .h5 files of two scans must differ by `prefix`.
    pub fn directory(self: Arc<Self>, prefix: &str) -> Node {
        let mut entries = FixedDirectory::default();
        entries.add("info.json", Node::json_from(&self, Self::info));
        let mut resolutions = RAWSPEC_PRODUCTS.to_vec();
        resolutions.extend(
            Some(Resolution::square_for(self.time.len()))
                .filter(|square| !RAWSPEC_PRODUCTS.contains(square)),
        );
        for container in [FileKind::Sigproc, FileKind::Fbh5] {
            for &resolution in &resolutions {
                let name = FilterbankName {
                    resolution,
                    products: Products::TotalPower,
                    is_descending: false,
                    container,
                };
                let entry = match container {
                    FileKind::Sigproc => format!("{}.fil", resolution.stem()),
                    FileKind::Fbh5 => format!("{}.{}.h5", shortened(prefix), resolution.stem()),
                };
                if self.objection_to(name).is_none() {
                    entries.add(&entry, self.file(name));
                }
            }
        }
        entries.resolve_with(move |entry| {
            let name = FilterbankName::parse(entry)?;
            match self.objection_to(name) {
                Some(objection) => Err(Error::no_data(format_args!("{entry}: {objection}"))),
                None => Ok(self.file(name)),
            }
        });
        entries.into()
    }

    fn full_scale(&self) -> f32 {
        self.recording.shape().packing.full_scale()
    }

    /// Whether the file has the channels in the opposite order to the source's.
    fn is_reversed_in(&self, name: FilterbankName) -> bool {
        name.is_descending && self.first_band.width > 0.0
    }

    /// Whether the two polarisations are left and right, and not X and Y.
    fn has_circular_feeds(&self) -> bool {
        self.recording
            .cards
            .text("FD_POLN")
            .eq_ignore_ascii_case("CIRC")
    }

    /// The number of filled rows in the node that has the most.
    fn most_filled_rows(&self) -> Result<u64> {
        let examples = (self.channels.examples)()?;
        Ok(examples.iter().map(filled_rows).fold(0, u64::max))
    }

    fn info(&self) -> Result<Json> {
        let mut info = object!(
            "names": "f<F>-i<I>.fil, for any FFT length F and any count I of spectra summed",
            "other_names": name::FORM,
            "descending": name::DESCENDING,
            "coarse_channels": self.channels.count,
            "coarse_channels_filled_with_zeros": self.channels.missing_count,
            "samples": self.time.len(),
            "samples_filled_with_zeros": self.most_filled_rows()?,
            "input_divided_by": self.full_scale(),
            "stokes_for_feeds": if self.has_circular_feeds() { "circular" } else { "linear" },
        );
        let warnings = Observation::from_cards(&self.recording.cards).warnings();
        if !warnings.is_empty() {
            info.insert("assumptions".into(), warnings.into());
        }
        Ok(info)
    }

    fn spectrum_count(&self, resolution: Resolution) -> u64 {
        self.time.len() / resolution.fft_len / resolution.summed
    }

    /// Why there can be no such file.
    fn objection_to(&self, name: FilterbankName) -> Option<String> {
        let fft_len = name.resolution.fft_len;
        if fft_len > limits::FILTERBANK_FFT
            || fft_len.saturating_mul(self.channels.count) >= limits::FILTERBANK_CHANNELS
        {
            let [length, channels] =
                [limits::FILTERBANK_FFT, limits::FILTERBANK_CHANNELS].map(limits::as_power);
            return Some(format!(
                "the limits are an FFT length of {length}, and {channels} fine channels"
            ));
        }
        if self.spectrum_count(name.resolution) == 0 {
            return Some(format!(
                "{} samples are too few for one spectrum",
                self.time.len()
            ));
        }
        if name.products != Products::TotalPower && self.baseband.polarisations < 2 {
            return Some("these products need two polarisations".into());
        }
        let needed = transform::working_bytes(name, self.recording.shape().row_bytes());
        let verdict = self.recording.runtime().memory.require_memory_for(needed);
        verdict.err().map(|refusal| refusal.to_string())
    }

    fn file(self: &Arc<Self>, name: FilterbankName) -> Node {
        let Resolution { fft_len, summed } = name.resolution;
        let SkyBand { centre, width } = self.first_band;
        let channels = fft_len * self.channels.count;
        let mut first_frequency = centre - (fft_len / 2) as f64 * width / fft_len as f64;
        let mut frequency_step = width / fft_len as f64;
        if self.is_reversed_in(name) {
            first_frequency += (channels - 1) as f64 * frequency_step;
            frequency_step = -frequency_step;
        }
        let header = Header {
            observation: Observation::from_cards(&self.recording.cards),
            file_name: self.recording.template.source.file_name().into(),
            first_frequency,
            frequency_step,
            channels,
            products: name.products.count(),
            start: self.time.interval.time(self.time.runs[0].start),
            seconds_per_spectrum: self.time.interval.seconds() * (fft_len * summed) as f64,
        };
        let body = Spectra::new(self, name);
        let cell_input = (fft_len * summed).saturating_mul(self.recording.shape().row_bytes());
        let is_costly = cell_input.saturating_mul(body.cell_count()) > Cost::SLIGHT_INPUT;
        let header = match name.container {
            FileKind::Sigproc => header.as_sigproc(),
            FileKind::Fbh5 => {
                let chunk_len = (is_costly && fft_len >= LEAST_CHUNK_LEN).then_some(fft_len);
                header.as_fbh5(self.spectrum_count(name.resolution), fft_len, chunk_len)
            }
        };
        let cost = Cost {
            header_len: header.len() as u64,
            piece_len: body.piece_bytes(),
            input_per_piece: cell_input,
        };
        let mut file = SizedBytes::new(body.byte_len(), Arc::new(body)).after_header(header);
        file.cost = is_costly.then_some(cost);
        Node::file(file)
    }
}
