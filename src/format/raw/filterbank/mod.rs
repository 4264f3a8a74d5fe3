//! filterbank/: SIGPROC and FBH5 files with rawspec's conventions, for any FFT length and any count of spectra summed.
//!
//! A file's size follows from its name, and only the spectra that are read are computed.

mod header;
mod name;
mod spectra;
mod transform;

use std::ops::Range;
use std::sync::Arc;

use super::observation::Observation;
use super::recording::Recording;
use super::scan::Scan;
use super::shortened;
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::model::{
    Baseband, Cost, Folder, Json, Node, SampledTime, Series, SeriesKind, SizedBytes, SkyBand,
    Ticks, object,
};
use crate::slice;
use header::Header;
use name::{Container, FilterbankName, Products, Resolution};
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
enum CoarseChannels {
    /// A channel, or a slice of one.
    One(Box<Series>),
    OfScan {
        scan: Arc<Scan>,
        antenna: u64,
        ticks: Range<Ticks>,
    },
}

/// All channels side by side. With several antennas, there is a directory for each.
pub fn for_all_channels(scan: &Arc<Scan>) -> Option<Node> {
    let model = scan.model();
    if !model.is_on_sky() || !model.shape().complex {
        return None;
    }
    if model.shape().nants == 1 {
        return Some(for_antenna(scan, 0, scan.name.clone()));
    }
    Some(Node::lazy_from(scan, |scan| {
        let mut folder = Folder::default();
        for antenna in 0..scan.model().shape().nants {
            let name = format!("ant{antenna:03}");
            folder.add(
                &name,
                for_antenna(scan, antenna, format!("{}_{name}", shortened(&scan.name))),
            );
        }
        Ok(folder.into())
    }))
}

fn for_antenna(scan: &Arc<Scan>, antenna: u64, prefix: String) -> Node {
    let scan = scan.clone();
    Node::lazy(move || {
        scan.require_true_gaps()?;
        let ticks = scan.ticks()?.expect("a recording on the sky has samples");
        let first = scan
            .padded_channel(antenna, scan.shares[0].positions.start, &ticks)?
            .expect("the position was recorded");
        let first_band = scan
            .band_at(scan.positions.start)
            .expect("a recording on the sky has frequencies");
        let channels = CoarseChannels::OfScan {
            scan: scan.clone(),
            antenna,
            ticks,
        };
        Ok(Filterbank::new(scan.model(), channels, &first, first_band).directory(&prefix))
    })
}

pub fn for_one_channel(recording: &Arc<Recording>, series: &Series) -> Option<Node> {
    let (_, band) = usable_baseband(series)?;
    let recording = recording.clone();
    let series = series.clone();
    Some(Node::lazy(move || {
        let padded = slice::padded(&series)?;
        let prefix = format!("{}_c{}", shortened(recording.stem()), series.name());
        Ok(Filterbank::new(
            &recording,
            CoarseChannels::One(Box::new(padded.clone())),
            &padded,
            band,
        )
        .directory(&prefix))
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

impl CoarseChannels {
    fn count(&self) -> u64 {
        match self {
            Self::One(_) => 1,
            Self::OfScan { scan, .. } => scan.channel_count(),
        }
    }

    fn missing_count(&self) -> u64 {
        match self {
            Self::One(_) => 0,
            Self::OfScan { scan, .. } => scan.channel_count() - scan.recorded_count(),
        }
    }

    /// Dropped blocks count as zeros, so that the time axis stays even. None for a channel that no node recorded.
    fn padded(&self, index: u64) -> Result<Option<Series>> {
        match self {
            Self::One(series) => Ok(Some(Series::clone(series))),
            Self::OfScan {
                scan,
                antenna,
                ticks,
            } => scan.padded_channel(*antenna, scan.positions.start + index as i64, ticks),
        }
    }
}

/// What all the files of one directory share.
struct Filterbank {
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
    fn new(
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
    fn directory(self: Arc<Self>, prefix: &str) -> Node {
        let mut folder = Folder::default();
        folder.add("info.json", Node::json_from(&self, Self::info));
        let mut resolutions = RAWSPEC_PRODUCTS.to_vec();
        resolutions.extend(
            Some(Resolution::square_for(self.time.len()))
                .filter(|square| !RAWSPEC_PRODUCTS.contains(square)),
        );
        for container in [Container::Sigproc, Container::Fbh5] {
            for &resolution in &resolutions {
                let name = FilterbankName {
                    resolution,
                    products: Products::TotalPower,
                    is_descending: false,
                    container,
                };
                let entry = match container {
                    Container::Sigproc => format!("{}.fil", resolution.stem()),
                    Container::Fbh5 => format!("{}.{}.h5", shortened(prefix), resolution.stem()),
                };
                if self.objection_to(name).is_none() {
                    folder.add(&entry, self.file(name));
                }
            }
        }
        folder.resolve_with(move |entry| {
            let name = FilterbankName::parse(entry)?;
            match self.objection_to(name) {
                Some(objection) => Err(Error::no_data(format_args!("{entry}: {objection}"))),
                None => Ok(self.file(name)),
            }
        });
        folder.into()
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

    /// Of the node that has the most.
    fn most_filled_rows(&self) -> Result<u64> {
        match &self.channels {
            CoarseChannels::One(series) => Ok(filled_rows(series)),
            CoarseChannels::OfScan { scan, ticks, .. } => {
                let mut most = 0;
                for example in scan.examples()? {
                    most = most.max(filled_rows(&slice::padded_over(&example, ticks.clone())?));
                }
                Ok(most)
            }
        }
    }

    fn info(&self) -> Result<Json> {
        let mut info = object!(
            "names": "f<F>-i<I>.fil, for any FFT length F and any count I of spectra summed",
            "other_names": name::FORM,
            "descending": name::DESCENDING,
            "coarse_channels": self.channels.count(),
            "coarse_channels_filled_with_zeros": self.channels.missing_count(),
            "samples": self.time.len(),
            "samples_filled_with_zeros": self.most_filled_rows()?,
            "input_divided_by": self.full_scale(),
            "stokes_for_feeds": if self.has_circular_feeds() { "circular" } else { "linear" },
        );
        let doubts = Observation::from_cards(&self.recording.cards).doubts();
        if !doubts.is_empty() {
            info.insert("assumptions".into(), doubts.into());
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
            || fft_len.saturating_mul(self.channels.count()) >= limits::FILTERBANK_CHANNELS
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
        let verdict = self.recording.runtime().memory.require_room_for(needed);
        verdict.err().map(|refusal| refusal.to_string())
    }

    fn file(self: &Arc<Self>, name: FilterbankName) -> Node {
        let Resolution { fft_len, summed } = name.resolution;
        let SkyBand { centre, width } = self.first_band;
        let channels = fft_len * self.channels.count();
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
            start: self.time.step.time(self.time.runs[0].start),
            seconds_per_spectrum: self.time.step.seconds() * (fft_len * summed) as f64,
        };
        let body = Spectra::new(self, name);
        let cell_input = (fft_len * summed).saturating_mul(self.recording.shape().row_bytes());
        let is_costly = cell_input.saturating_mul(body.cell_count()) > Cost::SLIGHT_INPUT;
        let header = match name.container {
            Container::Sigproc => header.as_sigproc(),
            Container::Fbh5 => {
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
