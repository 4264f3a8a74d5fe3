//! The header of a filterbank, with rawspec's keywords in rawspec's order: for SIGPROC, or as the attributes of FBH5.

use crate::format::raw::recording::Recording;
use crate::hdf5::{Attribute, Hdf5File};
use crate::model::{Dtype, GpsTime};

/// What rawspec writes for its machine, and SIGPROC's codes for filterbank data and for "not known".
const MACHINE_ID: i32 = 20;
const FILTERBANK_DATA: i32 = 1;
const UNKNOWN: i32 = -1;

const TELESCOPES: [(&str, i32); 15] = [
    ("fake", 0),
    ("arecibo", 1),
    ("ooty", 2),
    ("nancay", 3),
    ("parkes", 4),
    ("jodrell", 5),
    ("gbt", 6),
    ("greenbank", 6),
    ("gmrt", 7),
    ("effelsberg", 8),
    ("ata", 9),
    ("140ft", 9),
    ("srt", 10),
    ("leuschner", 11),
    ("meerkat", 64),
];

/// What the cards say of the scan.
pub struct Observation {
    telescope: String,
    source_name: String,
    file_name: String,
    right_ascension: String,
    declination: String,
    beam: i32,
}

impl Observation {
    pub fn from_recording(recording: &Recording) -> Self {
        let cards = &recording.cards;
        Self {
            telescope: cards.text("TELESCOP"),
            source_name: cards.text("SRC_NAME"),
            file_name: recording.template.source.file_name().into(),
            right_ascension: cards.text("RA_STR"),
            declination: cards.text("DEC_STR"),
            beam: match cards.integer("BEAM_ID") {
                Ok(Some(beam @ 0..=0x7fff_ffff)) => beam as i32,
                _ => UNKNOWN,
            },
        }
    }

    /// What the header states without knowing it.
    pub fn doubts(&self) -> Vec<String> {
        let mut doubts = Vec::new();
        for (keyword, text) in [
            ("src_raj", &self.right_ascension),
            ("src_dej", &self.declination),
        ] {
            if packed_angle(text).is_none() {
                doubts.push(format!(
                    "{keyword} is 0: the source gives '{text}', which is no angle"
                ));
            }
        }
        doubts
    }

    fn telescope_id(&self) -> i32 {
        let site = self.telescope.to_lowercase().replace([' ', '_'], "");
        TELESCOPES
            .iter()
            .find(|(name, _)| *name == site)
            .map_or(UNKNOWN, |(_, id)| *id)
    }
}

pub struct Header {
    pub observation: Observation,
    /// The centre of the first fine channel and the signed step, in Hz.
    pub first_frequency: f64,
    pub frequency_step: f64,
    pub channels: u64,
    pub products: u64,
    pub start: GpsTime,
    pub seconds_per_spectrum: f64,
}

enum Field {
    Integer(i32),
    Real(f64),
    /// As SIGPROC packs it.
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

/// In hours or degrees, as FBH5 has it.
fn unpacked_angle(packed: f64) -> f64 {
    let size = packed.abs();
    ((size / 1e4).floor() + (size / 1e2 % 1e2).floor() / 60.0 + size % 1e2 / 3600.0)
        .copysign(packed)
}

/// An angle as SIGPROC packs it: `-12:10:58.8` is -121058.8. The last field that is given may have a
/// fraction, so `5.5` and `5:30` are both 53000.
fn packed_angle(text: &str) -> Option<f64> {
    let mut fields = Vec::new();
    for field in text
        .trim_start_matches(['+', '-'])
        .split([':', ' '])
        .filter(|field| !field.is_empty())
    {
        match field.parse::<f64>() {
            Ok(value @ 0.0..1e3) => fields.push(value),
            _ => return None,
        }
    }
    let (whole, minutes, seconds) = match fields[..] {
        [whole, minutes, seconds] => (whole, minutes, seconds),
        [whole, minutes] => split_seconds(3600.0 * whole + 60.0 * minutes),
        [whole] => split_seconds(3600.0 * whole),
        _ => return None,
    };
    let packed = 1e4 * whole + 1e2 * minutes + seconds;
    Some(if text.starts_with('-') {
        -packed
    } else {
        packed
    })
}

/// Whole hours or degrees, whole minutes, and seconds.
fn split_seconds(seconds: f64) -> (f64, f64, f64) {
    // Without rounding, 5.1 hours could come out as 5 minutes and 59.999999999 seconds.
    let seconds = (seconds * 1e6).round() / 1e6;
    (
        (seconds / 3600.0).floor(),
        (seconds % 3600.0 / 60.0).floor(),
        seconds % 60.0,
    )
}

impl Header {
    fn fields(&self) -> [(&'static str, Field); 18] {
        use Field::{Angle, Integer, Real, Text};
        let (day, nanos) = self.start.mjd();
        let observation = &self.observation;
        [
            ("machine_id", Integer(MACHINE_ID)),
            ("telescope_id", Integer(observation.telescope_id())),
            // `doubts` tells of an angle that is missing.
            (
                "src_raj",
                Angle(packed_angle(&observation.right_ascension).unwrap_or(0.0)),
            ),
            (
                "src_dej",
                Angle(packed_angle(&observation.declination).unwrap_or(0.0)),
            ),
            ("az_start", Real(0.0)),
            ("za_start", Real(0.0)),
            ("data_type", Integer(FILTERBANK_DATA)),
            ("fch1", Real(self.first_frequency / 1e6)),
            ("foff", Real(self.frequency_step / 1e6)),
            ("nchans", Integer(self.channels as i32)),
            ("nbeams", Integer(1)),
            ("ibeam", Integer(observation.beam)),
            ("nbits", Integer(32)),
            ("tstart", Real(day as f64 + nanos as f64 / 86_400e9)),
            ("tsamp", Real(self.seconds_per_spectrum)),
            ("nifs", Integer(self.products as i32)),
            ("source_name", Text(plain(&observation.source_name))),
            ("rawdatafile", Text(plain(&observation.file_name))),
        ]
    }

    pub fn as_sigproc(&self) -> Vec<u8> {
        let mut header = string("HEADER_START");
        for (keyword, field) in self.fields() {
            header.extend(string(keyword));
            match field {
                Field::Integer(value) => header.extend(value.to_le_bytes()),
                Field::Real(value) | Field::Angle(value) => header.extend(value.to_le_bytes()),
                Field::Text(text) => header.extend(string(&text)),
            }
        }
        header.extend(string("HEADER_END"));
        header
    }

    /// Without `nfpc`, the fine channels in a coarse one, turboSETI guesses the coarse channels.
    pub fn as_fbh5(&self, spectra: u64, fft_len: u64, chunk_len: Option<u64>) -> Vec<u8> {
        let attribute = |field| match field {
            Field::Integer(value) => Attribute::Integer(value),
            Field::Real(value) => Attribute::Real(value),
            Field::Angle(packed) => Attribute::Real(unpacked_angle(packed)),
            Field::Text(text) => Attribute::Text(text),
        };
        let mut attributes = Vec::from(
            self.fields()
                .map(|(keyword, field)| (keyword, attribute(field))),
        );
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
            name: "data".into(),
            attributes,
            dtype: Dtype::F32,
            shape: vec![spectra, self.products, self.channels],
            chunk_len,
        };
        file.header()
    }
}
