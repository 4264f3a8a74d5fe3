//! The header of a SIGPROC filterbank file, with rawspec's keywords in rawspec's order.

use crate::format::raw::recording::Recording;
use crate::model::GpsTime;

/// What rawspec writes for its machine, and SIGPROC's codes for filterbank data and for "not known".
const MACHINE_ID: i32 = 20;
const FILTERBANK_DATA: i32 = 1;
const UNKNOWN: i32 = -1;

const TELESCOPES: [(&str, i32); 11] = [
    ("arecibo", 1),
    ("nancay", 3),
    ("parkes", 4),
    ("jodrell", 5),
    ("gbt", 6),
    ("greenbank", 6),
    ("gmrt", 7),
    ("effelsberg", 8),
    ("ata", 9),
    ("srt", 10),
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
    pub start: GpsTime,
    pub seconds_per_spectrum: f64,
}

fn string(text: &str) -> Vec<u8> {
    // Readers take ASCII of 1 to 80 bytes.
    let ascii = text.chars().take(80).map(|c| {
        if c.is_ascii_graphic() || c == ' ' {
            c as u8
        } else {
            b'?'
        }
    });
    let bytes: Vec<u8> = if text.is_empty() {
        b"unknown".into()
    } else {
        ascii.collect()
    };
    [&(bytes.len() as i32).to_le_bytes()[..], &bytes].concat()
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

fn integer(value: i32) -> Vec<u8> {
    value.to_le_bytes().to_vec()
}

fn real(value: f64) -> Vec<u8> {
    value.to_le_bytes().to_vec()
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let (day, nanos) = self.start.mjd();
        let fields = [
            ("machine_id", integer(MACHINE_ID)),
            ("telescope_id", integer(self.observation.telescope_id())),
            // `doubts` tells of an angle that is missing.
            (
                "src_raj",
                real(packed_angle(&self.observation.right_ascension).unwrap_or(0.0)),
            ),
            (
                "src_dej",
                real(packed_angle(&self.observation.declination).unwrap_or(0.0)),
            ),
            ("az_start", real(0.0)),
            ("za_start", real(0.0)),
            ("data_type", integer(FILTERBANK_DATA)),
            ("fch1", real(self.first_frequency / 1e6)),
            ("foff", real(self.frequency_step / 1e6)),
            ("nchans", integer(self.channels as i32)),
            ("nbeams", integer(1)),
            ("ibeam", integer(self.observation.beam)),
            ("nbits", integer(32)),
            ("tstart", real(day as f64 + nanos as f64 / 86_400e9)),
            ("tsamp", real(self.seconds_per_spectrum)),
            ("nifs", integer(1)),
            ("source_name", string(&self.observation.source_name)),
            ("rawdatafile", string(&self.observation.file_name)),
        ];
        let mut header = string("HEADER_START");
        for (keyword, value) in fields {
            header.extend(string(keyword));
            header.extend(value);
        }
        header.extend(string("HEADER_END"));
        header
    }
}
