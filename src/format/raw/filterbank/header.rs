//! The header of a filterbank, with rawspec's keywords in rawspec's order: for SIGPROC, or as the attributes of FBH5.

use crate::raw::observation::{Observation, unpacked_angle};
use gwfs_hdf5::{Attribute, Hdf5DataSet, Hdf5File};
use gwfs_model::{Dtype, GpsTime};

/// What rawspec writes for its machine, and SIGPROC's codes for filterbank data and for "not known".
const MACHINE_ID: i32 = 20;
const FILTERBANK_DATA: i32 = 1;
const UNKNOWN: i32 = -1;

/// The ids of telescopes, as rawspec numbers them and, where it has no number, as PRESTO does. Headers name a telescope
/// in full or by its usual abbreviation.
const TELESCOPES: &[(&[&str], i32)] = &[
    (&["fake"], 0),
    (&["arecibo", "ao"], 1),
    (&["ooty", "ort"], 2),
    (&["nancay", "ncy", "nrt"], 3),
    (&["parkes", "pks", "murriyang"], 4),
    (&["jodrell", "jodrellbank", "jb", "jbo", "lovell"], 5),
    (&["gbt", "greenbank", "gb"], 6),
    (&["gmrt", "ugmrt"], 7),
    (&["effelsberg", "eff"], 8),
    (&["ata", "140ft"], 9),
    (&["srt", "sardinia"], 10),
    (&["leuschner", "lofar"], 11),
    (&["vla", "jvla", "evla"], 12),
    (&["chime"], 20),
    (&["fast"], 21),
    (&["mwa"], 30),
    (&["meerkat", "mk"], 64),
];

fn telescope_id(name: &str) -> i32 {
    let site = name.to_lowercase().replace([' ', '_'], "");
    TELESCOPES
        .iter()
        .find(|(names, _)| names.contains(&&*site))
        .map_or(UNKNOWN, |(_, id)| *id)
}

pub struct Header {
    pub observation: Observation,
    pub file_name: String,
    /// The centre of the first fine channel and the signed step, in Hz.
    pub first_frequency: f64,
    pub frequency_step: f64,
    pub channels: u64,
    pub products: u64,
    pub start: GpsTime,
    pub seconds_per_spectrum: f64,
}

enum HeaderValue {
    Integer(i32),
    Real(f64),
    /// An angle as SIGPROC packs it.
    Angle(f64),
    Text(String),
}

/// Readers take ASCII of 1 to 80 bytes.
fn plain(text: &str) -> String {
    let ascii = text.chars().take(80).map(|c| {
        if c.is_ascii_graphic() || c == ' ' {
            c
        } else {
            '?'
        }
    });
    if text.is_empty() {
        "unknown".into()
    } else {
        ascii.collect()
    }
}

fn string(text: &str) -> Vec<u8> {
    [&(text.len() as i32).to_le_bytes(), text.as_bytes()].concat()
}

impl Header {
    fn fields(&self) -> [(&'static str, HeaderValue); 18] {
        use HeaderValue::{Angle, Integer, Real, Text};
        let (day, nanos) = self.start.mjd();
        let observation = &self.observation;
        [
            ("machine_id", Integer(MACHINE_ID)),
            (
                "telescope_id",
                Integer(telescope_id(&observation.telescope)),
            ),
            // `warnings` tells of an angle that is missing.
            (
                "src_raj",
                Angle(observation.right_ascension.packed.unwrap_or(0.0)),
            ),
            (
                "src_dej",
                Angle(observation.declination.packed.unwrap_or(0.0)),
            ),
            ("az_start", Real(0.0)),
            ("za_start", Real(0.0)),
            ("data_type", Integer(FILTERBANK_DATA)),
            ("fch1", Real(self.first_frequency / 1e6)),
            ("foff", Real(self.frequency_step / 1e6)),
            ("nchans", Integer(self.channels as i32)),
            ("nbeams", Integer(1)),
            ("ibeam", Integer(observation.beam.unwrap_or(UNKNOWN))),
            ("nbits", Integer(32)),
            ("tstart", Real(day as f64 + nanos as f64 / 86_400e9)),
            ("tsamp", Real(self.seconds_per_spectrum)),
            ("nifs", Integer(self.products as i32)),
            ("source_name", Text(plain(&observation.source_name))),
            ("rawdatafile", Text(plain(&self.file_name))),
        ]
    }

    pub fn as_sigproc(&self) -> Vec<u8> {
        let mut header = string("HEADER_START");
        for (keyword, field) in self.fields() {
            header.extend(string(keyword));
            match field {
                HeaderValue::Integer(value) => header.extend(value.to_le_bytes()),
                HeaderValue::Real(value) | HeaderValue::Angle(value) => {
                    header.extend(value.to_le_bytes())
                }
                HeaderValue::Text(text) => header.extend(string(&text)),
            }
        }
        header.extend(string("HEADER_END"));
        header
    }

    /// The header of an FBH5 file. Without `nfpc`, the fine channels in a coarse one, turboSETI guesses the coarse
    /// channels.
    pub fn as_fbh5(&self, spectra: u64, fft_len: u64, chunk_len: Option<u64>) -> Vec<u8> {
        let attribute = |field| match field {
            HeaderValue::Integer(value) => Attribute::Integer(value),
            HeaderValue::Real(value) => Attribute::Real(value),
            HeaderValue::Angle(packed) => Attribute::Real(unpacked_angle(packed)),
            HeaderValue::Text(text) => Attribute::Text(text),
        };
        let mut attributes = Vec::from(
            self.fields()
                .map(|(keyword, field)| (keyword, attribute(field))),
        );
        let reference_beam = self.observation.reference_beam.unwrap_or(UNKNOWN);
        attributes.push(("refbeam", Attribute::Integer(reference_beam)));
        attributes.push(("nfpc", Attribute::Integer(fft_len as i32)));
        attributes.push((
            "DIMENSION_LABELS",
            Attribute::Texts(vec!["time", "feed_id", "frequency"]),
        ));
        let file = Hdf5File {
            file_attributes: vec![
                ("CLASS", Attribute::Text("FILTERBANK".into())),
                ("VERSION", Attribute::Text("2.0".into())),
            ],
            data_sets: vec![Hdf5DataSet {
                name: "data".into(),
                attributes,
                dtype: Dtype::F32,
                shape: vec![spectra, self.products, self.channels],
                chunk_len,
            }],
        };
        file.header()
    }
}
