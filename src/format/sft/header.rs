//! The header of one block, and the rules that concern it alone.

use std::ops::Range;

use serde_json::Value;

use gwfs_base::ids::digest;
use gwfs_model::{GpsTime, Grid, Json, NANOS, object, put_time};
use gwfs_storage::ByteOrder;

pub const LEN: usize = 48;
const VERSION_1_LEN: usize = 32;
pub const CRC_FIELD: Range<usize> = 32..40;
pub const BIN_BYTES: u64 = 8;

#[derive(Clone, Copy, Debug)]
pub struct SftHeader {
    pub order: ByteOrder,
    pub version: u8,
    pub gps_sec: i32,
    pub gps_nsec: i32,
    pub tbase: f64,
    pub first_frequency_index: i32,
    pub nsamples: i32,
    pub crc64: u64,
    pub detector: [u8; 2],
    pub windowspec: u16,
    pub comment_length: i32,
}

/// The byte order is whichever makes the first number 1, 2 or 3.
pub fn version(bytes: &[u8]) -> Option<(ByteOrder, u8)> {
    let start = bytes.get(..8)?;
    let mut readings = [ByteOrder::Little, ByteOrder::Big]
        .into_iter()
        .flat_map(|order| [1, 2, 3].map(|version| (order, version)));
    readings.find(|(order, version)| f64::from(*version).to_bits() == order.unsigned(start))
}

impl SftHeader {
    /// Fails where the block's size or axes cannot be told.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let cut = || format!("the file ends {} bytes into a header", bytes.len());
        bytes.get(..8).ok_or_else(cut)?;
        let (order, version) =
            version(bytes).ok_or("the version is not 1, 2 or 3 in either byte order")?;
        let len = if version == 1 { VERSION_1_LEN } else { LEN };
        // The fields that version 1 lacks are left at zero.
        let mut fields = [0; LEN];
        fields[..len].copy_from_slice(bytes.get(..len).ok_or_else(cut)?);
        let field = |at: usize, len: usize| order.unsigned(&fields[at..at + len]);
        let header = Self {
            order,
            version,
            gps_sec: field(8, 4) as i32,
            gps_nsec: field(12, 4) as i32,
            tbase: f64::from_bits(field(16, 8)),
            first_frequency_index: field(24, 4) as i32,
            nsamples: field(28, 4) as i32,
            crc64: field(CRC_FIELD.start, 8),
            detector: [fields[40], fields[41]],
            windowspec: if version == 3 { field(42, 2) as u16 } else { 0 },
            comment_length: field(44, 4) as i32,
        };
        match header {
            Self {
                nsamples: count @ ..=0,
                ..
            } => Err(format!("nsamples is {count}, and must be positive")),
            Self {
                comment_length: len @ ..0,
                ..
            } => Err(format!("comment_length is negative ({len})")),
            Self { tbase, .. } if !(1e-9..1e9).contains(&tbase) => Err(format!(
                "tbase is {tbase:e}, and must be a positive number of seconds under 1e9"
            )),
            _ => Ok(header),
        }
    }

    /// Little-endian; versions 2 and 3 only.
    pub fn encode(&self) -> Vec<u8> {
        let fields: [&[u8]; 10] = [
            &f64::from(self.version).to_le_bytes(),
            &self.gps_sec.to_le_bytes(),
            &self.gps_nsec.to_le_bytes(),
            &self.tbase.to_le_bytes(),
            &self.first_frequency_index.to_le_bytes(),
            &self.nsamples.to_le_bytes(),
            &self.crc64.to_le_bytes(),
            &self.detector,
            &self.windowspec.to_le_bytes(),
            &self.comment_length.to_le_bytes(),
        ];
        fields.concat()
    }

    pub fn len(&self) -> u64 {
        (if self.version == 1 {
            VERSION_1_LEN
        } else {
            LEN
        }) as u64
    }

    /// Bytes before the data.
    pub fn preamble(&self) -> u64 {
        self.len() + self.comment_length as u64
    }

    pub fn data_len(&self) -> u64 {
        BIN_BYTES * self.nsamples as u64
    }

    pub fn start(&self) -> GpsTime {
        GpsTime::new(self.gps_sec.into(), self.gps_nsec.into())
    }

    pub fn duration_nanos(&self) -> i64 {
        GpsTime(0).plus(self.tbase).0
    }

    /// The numbers of its bins, counted from 0 Hz.
    pub fn bins(&self) -> Range<i64> {
        let first = i64::from(self.first_frequency_index);
        first..first + i64::from(self.nsamples)
    }

    /// The frequencies of some bins.
    pub fn grid(&self, bins: &Range<i64>) -> Grid {
        Grid::bins(self.tbase, bins.start, (bins.end - bins.start) as u64)
    }

    pub fn has_checksum(&self) -> bool {
        self.version > 1
    }

    /// Version 1 stores the bare sum of the transform.
    pub fn scale_to_version_2(&self) -> f64 {
        if self.version == 1 {
            self.tbase / (2.0 * f64::from(self.nsamples))
        } else {
            1.0
        }
    }

    /// A number that headers share if they could be parts of one series, at other times or in other bands.
    pub fn kind(&self) -> u64 {
        let reals = [self.tbase, self.scale_to_version_2()].map(f64::to_bits);
        digest((self.version, self.detector, self.windowspec, reals))
    }

    pub fn channel_name(&self) -> String {
        self.detector().unwrap_or_else(|| "unknown".into())
    }

    pub fn detector(&self) -> Option<String> {
        (self.version > 1).then(|| self.detector.map(char::from).iter().collect())
    }

    /// The window's name, or else its number, and its parameter.
    pub fn window(&self) -> (Value, Option<f64>) {
        match self.windowspec {
            0 => ("unknown".into(), None),
            1 => ("rectangular".into(), None),
            2 => ("hann".into(), None),
            5001..=10001 => (
                "tukey".into(),
                Some(f64::from(self.windowspec - 5001) / 5000.0),
            ),
            other => (other.into(), None),
        }
    }

    /// The window as public file names spell it.
    pub fn window_code(&self) -> String {
        match self.windowspec {
            1 => "RECT".into(),
            2 => "HANN".into(),
            5001..=10001 => format!("TKEY{}", self.windowspec - 5001),
            _ => "UNKN".into(),
        }
    }

    /// The rules that this header and its comment break.
    pub fn faults(&self, comment: &[u8]) -> impl Iterator<Item = &'static str> {
        let [letter, digit] = self.detector;
        let nul = memchr::memchr(0, comment);
        let rules = [
            (self.gps_sec < 0, "gps_sec is negative"),
            (
                !(0..NANOS).contains(&self.gps_nsec.into()),
                "gps_nsec is not within 0 to 999999999",
            ),
            (
                self.first_frequency_index < 0,
                "first_frequency_index is negative",
            ),
            (
                self.version > 1 && !(letter.is_ascii_uppercase() && digit.is_ascii_digit()),
                "the detector is not a capital letter and a digit",
            ),
            (
                self.comment_length % 8 != 0,
                "comment_length is not a multiple of 8",
            ),
            (
                !comment.is_empty() && nul.is_none(),
                "the comment does not end in NUL",
            ),
            (
                nul.is_some_and(|nul| comment[nul..].iter().any(|byte| *byte != 0)),
                "the comment has text after its NUL",
            ),
        ];
        rules
            .into_iter()
            .filter_map(|(broken, rule)| broken.then_some(rule))
    }

    /// The first field that must be equal in all blocks and is not.
    pub fn difference(&self, other: &Self) -> Option<&'static str> {
        let fields = [
            (self.version == other.version, "version"),
            (self.tbase == other.tbase, "tbase"),
            (
                self.first_frequency_index == other.first_frequency_index,
                "first_frequency_index",
            ),
            (self.nsamples == other.nsamples, "nsamples"),
            (self.detector == other.detector, "detector"),
            (self.windowspec == other.windowspec, "windowspec"),
        ];
        fields
            .into_iter()
            .find_map(|(equal, name)| (!equal).then_some(name))
    }

    /// What holds for every band and time of one data set.
    pub fn kind_json(&self) -> Json {
        let (window, parameter) = self.window();
        let mut json = object!("version": self.version, "detector": self.detector(), "tbase": self.tbase, "window": window);
        if let Some(parameter) = parameter {
            json.insert("window_parameter".into(), parameter.into());
        }
        json
    }

    pub fn to_json(self) -> Json {
        let mut json = self.kind_json();
        json.extend(object!(
            "first_frequency_index": self.first_frequency_index,
            "nsamples": self.nsamples,
            "f0": f64::from(self.first_frequency_index) / self.tbase,
            "df": 1.0 / self.tbase,
            "byte_order": self.order.name(),
        ));
        put_time(&mut json, "start", self.start());
        json
    }
}
