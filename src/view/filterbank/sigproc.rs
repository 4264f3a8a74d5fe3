//! The header of a SIGPROC filterbank file, with rawspec's keywords in rawspec's order.

use crate::model::{GpsTime, Observation};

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

pub struct Header<'a> {
    pub observation: &'a Observation,
    /// The centre of the first fine channel and the signed step, in Hz.
    pub first_frequency: f64,
    pub frequency_step: f64,
    pub channels: u64,
    pub start: GpsTime,
    pub seconds_per_spectrum: f64,
}

fn string(text: &str) -> Vec<u8> {
    // Readers take ASCII of 1 to 80 bytes.
    let ascii = text.chars().take(80).map(|c| if c.is_ascii_graphic() || c == ' ' { c as u8 } else { b'?' });
    let bytes: Vec<u8> = if text.is_empty() { b"unknown".into() } else { ascii.collect() };
    [&(bytes.len() as i32).to_le_bytes()[..], &bytes].concat()
}

/// `-12:10:58.8` as -121058.8.
fn sexagesimal(text: &str) -> f64 {
    let fields =
        text.trim_start_matches(['+', '-']).split(':').map(|field| field.trim().parse().unwrap_or(0.0));
    let value: f64 = fields.zip([1e4, 1e2, 1.0]).map(|(field, place)| field * place).sum();
    if text.starts_with('-') { -value } else { value }
}

impl Header<'_> {
    pub fn encode(&self) -> Vec<u8> {
        let (integer, real) =
            (|value: i32| value.to_le_bytes().to_vec(), |value: f64| value.to_le_bytes().to_vec());
        let site = self.observation.telescope.to_lowercase().replace([' ', '_'], "");
        let (day, nanos) = self.start.mjd();
        let fields = [
            ("machine_id", integer(20)),
            (
                "telescope_id",
                integer(TELESCOPES.iter().find(|(name, _)| *name == site).map_or(-1, |(_, id)| *id)),
            ),
            ("src_raj", real(sexagesimal(&self.observation.right_ascension))),
            ("src_dej", real(sexagesimal(&self.observation.declination))),
            ("az_start", real(0.0)),
            ("za_start", real(0.0)),
            ("data_type", integer(1)),
            ("fch1", real(self.first_frequency / 1e6)),
            ("foff", real(self.frequency_step / 1e6)),
            ("nchans", integer(self.channels as i32)),
            ("nbeams", integer(1)),
            ("ibeam", integer(self.observation.beam.unwrap_or(-1))),
            ("nbits", integer(32)),
            ("tstart", real(day as f64 + nanos as f64 / 86_400e9)),
            ("tsamp", real(self.seconds_per_spectrum)),
            ("nifs", integer(1)),
            ("source_name", string(&self.observation.source_name)),
            ("rawdatafile", string(&self.observation.file_name)),
        ];
        let body = fields.into_iter().flat_map(|(key, value)| [string(key), value]);
        [string("HEADER_START")].into_iter().chain(body).chain([string("HEADER_END")]).flatten().collect()
    }
}
