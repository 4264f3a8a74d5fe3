//! Writers made from the formats' descriptions, for files that no fixture has. They share no code with gwfs.

pub mod frame;

use std::io::Write;

/// Values that differ from place to place and can be told from their number alone.
pub fn ramp(first: u64, count: u64) -> Vec<u8> {
    (first..first + count)
        .flat_map(|number| (number as f64 / 3.0).to_le_bytes())
        .collect()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[derive(Clone)]
pub struct Sft {
    pub version: f64,
    pub big_endian: bool,
    pub gps: (i32, i32),
    pub tbase: f64,
    pub first_bin: i32,
    pub detector: [u8; 2],
    pub window: u16,
    pub comment: Vec<u8>,
    /// Real and imaginary parts in turn.
    pub parts: Vec<f32>,
}

impl Sft {
    /// Block `number` of a run of 1800 s blocks, whose parts tell their block and bin.
    pub fn nth(number: i32, first_bin: i32, bins: i32) -> Self {
        let parts = (first_bin..first_bin + bins)
            .flat_map(|bin| [number as f32, bin as f32])
            .collect();
        let gps = (1_000_000_000 + 1800 * number, 0);
        Self {
            version: 3.0,
            big_endian: false,
            gps,
            tbase: 1800.0,
            first_bin,
            detector: *b"H1",
            window: 1,
            comment: Vec::new(),
            parts,
        }
    }

    pub fn data(&self) -> Vec<u8> {
        self.parts
            .iter()
            .flat_map(|part| part.to_le_bytes())
            .collect()
    }

    pub fn bytes(&self) -> Vec<u8> {
        const CRC: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::CRC_64_GO_ISO);
        let ordered = |little: &[u8]| {
            if self.big_endian {
                little.iter().rev().copied().collect()
            } else {
                little.to_vec()
            }
        };
        let mut block = ordered(&self.version.to_le_bytes());
        block.extend(
            [self.gps.0, self.gps.1]
                .iter()
                .flat_map(|value| ordered(&value.to_le_bytes())),
        );
        block.extend(ordered(&self.tbase.to_le_bytes()));
        block.extend(
            [self.first_bin, self.parts.len() as i32 / 2]
                .iter()
                .flat_map(|value| ordered(&value.to_le_bytes())),
        );
        block.extend(
            [
                &[0; 8][..],
                &self.detector,
                &ordered(&self.window.to_le_bytes()),
            ]
            .concat(),
        );
        block.extend(ordered(&(self.comment.len() as i32).to_le_bytes()));
        block.extend(&self.comment);
        block.extend(
            self.parts
                .iter()
                .flat_map(|part| ordered(&part.to_le_bytes())),
        );
        let crc = !CRC.checksum(&block);
        block[32..40].copy_from_slice(&ordered(&crc.to_le_bytes()));
        block
    }
}

pub fn sfts(blocks: impl IntoIterator<Item = Sft>) -> Vec<u8> {
    blocks.into_iter().flat_map(|block| block.bytes()).collect()
}

/// A RAW header of `KEY=value` words, without padding. A word overrules one of the same key before it.
pub fn cards(words: &str) -> Vec<u8> {
    let usual = "OBSNCHAN=2 NPOL=4 NBITS=8 BLOCSIZE=512 TBIN=1E-03 OBSFREQ=1400 OBSBW=0.002 STT_IMJD=59000 STT_SMJD=0 PKTSIZE=64";
    let mut pairs: Vec<(&str, &str)> = Vec::new();
    for (key, value) in usual
        .split(' ')
        .chain(words.split_whitespace())
        .map(|word| word.split_once('=').unwrap())
    {
        pairs.retain(|(known, _)| *known != key);
        pairs.extend((!value.is_empty()).then_some((key, value)));
    }
    let lines = pairs
        .iter()
        .map(|(key, value)| format!("{key:8}= {value:>20}"))
        .chain(["END".into()]);
    lines
        .flat_map(|line| format!("{line:80}").into_bytes())
        .collect()
}

/// 512 bytes that tell their block.
pub fn raw_data(number: usize) -> Vec<u8> {
    (0..512)
        .map(|index| (index * 7 + number * 13 + 128) as u8)
        .collect()
}

pub fn raw_block(number: usize, words: &str) -> Vec<u8> {
    [
        cards(&format!("PKTIDX={} {words}", 8 * number)),
        raw_data(number),
    ]
    .concat()
}

/// A LIGO_LW document with one Table `t`, whose columns are `name:type` words.
pub fn table(columns: &str, stream: &str) -> String {
    let column = |word: &str| {
        word.split_once(':')
            .map(|(name, kind)| format!("<Column Name=\"{name}\" Type=\"{kind}\"/>\n"))
            .unwrap()
    };
    let columns: String = columns.split(' ').map(column).collect();
    document(&format!(
        "<Table Name=\"t:table\">\n{columns}<Stream Delimiter=\",\">\n{stream}\n</Stream>\n</Table>"
    ))
}

pub fn document(body: &str) -> String {
    format!("<?xml version='1.0' encoding='utf-8'?>\n<LIGO_LW>\n{body}\n</LIGO_LW>\n")
}

/// A table of triggers, with a row for each time and SNR.
pub fn triggers(rows: impl IntoIterator<Item = (u32, u32)>) -> String {
    let rows: Vec<String> = rows
        .into_iter()
        .map(|(time, snr)| format!("{time},{snr}"))
        .collect();
    table("peak_time:int_4s snr:int_4s", &rows.join(",\n"))
}

/// A document with the flag X1:F:1. The times are in nanoseconds.
pub fn flag_document(active: &[(u64, u64)], known: &[(u64, u64)]) -> String {
    let named = |name: &str, columns: &str, stream: &str| {
        let document = table(columns, stream).replace("t:table", &format!("{name}:table"));
        let lines = Vec::from_iter(document.lines());
        lines[2..lines.len() - 1].join("\n")
    };
    let segments = |name: &str, spans: &[(u64, u64)]| {
        let time = |nanos: u64| format!("{},{}", nanos / 1_000_000_000, nanos % 1_000_000_000);
        let rows = spans
            .iter()
            .map(|(start, end)| format!("0,{},{}", time(*start), time(*end)));
        let columns = "segment_def_id:int_8s start_time:int_4s start_time_ns:int_4s end_time:int_4s end_time_ns:int_4s";
        named(name, columns, &Vec::from_iter(rows).join(",\n"))
    };
    let columns = "segment_def_id:int_8s ifos:lstring name:lstring version:int_4s";
    let definer = named("segment_definer", columns, r#"0,"X1","F",1"#);
    document(
        &[
            definer,
            segments("segment", active),
            segments("segment_summary", known),
        ]
        .join("\n"),
    )
}
