//! Frame files of version 8 or 9 in either byte order, with a dictionary and checksums, and with a TOC if asked.

use std::collections::BTreeMap;
use std::io::Write;

const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_CKSUM);
const CLASSES: [&str; 10] = [
    "FrSH",
    "FrSE",
    "FrameH",
    "FrProcData",
    "FrVect",
    "FrEndOfFrame",
    "FrEndOfFile",
    "FrRawData",
    "FrAdcData",
    "FrTOC",
];
pub const FLOAT64: u16 = 2;
pub const FLOAT32: u16 = 3;
pub const INT32: u16 = 4;
pub const INT64: u16 = 5;

/// A field's name, its type in the dictionary, and its bytes.
type Field = (&'static str, String, Vec<u8>);

#[derive(Clone, Copy)]
pub struct Adc {
    pub slope: f32,
    pub data_valid: u16,
}

#[derive(Clone)]
pub struct Channel {
    /// In one frame, all ADCs come first. Version 8 only.
    pub adc: Option<Adc>,
    pub name: String,
    pub rate: f64,
    pub kind: u16,
    pub count: u64,
    pub compress: u16,
    pub stored: Vec<u8>,
    /// The instance that the vector names as its next.
    pub next: Option<u32>,
    pub unit: &'static str,
    pub unit_x: &'static str,
    pub f_shift: f64,
    /// FrameL's mask of the samples that were recorded, which is chained after them.
    pub mask: Option<Box<Channel>>,
}

impl Channel {
    /// Little-endian float64 values, stored as they are.
    pub fn plain(name: &str, rate: f64, values: Vec<u8>) -> Self {
        Self {
            adc: None,
            name: name.into(),
            rate,
            kind: FLOAT64,
            count: values.len() as u64 / 8,
            compress: 256,
            stored: values,
            next: None,
            unit: "m",
            unit_x: "s",
            f_shift: 0.0,
            mask: None,
        }
    }

    pub fn with_mask(self, mask: &[u8], rate: f64) -> Self {
        let mask = Self {
            kind: 0,
            count: mask.len() as u64,
            ..Self::plain("Available_data", rate, mask.into())
        };
        Self {
            mask: Some(Box::new(mask)),
            ..self
        }
    }

    pub fn gzipped(self) -> Self {
        self.gzipped_at(1)
    }

    /// At level 1, this encoder makes one block of all that it is given. The libraries' zlib never does.
    pub fn gzipped_at(self, level: u32) -> Self {
        let mut encoder =
            flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::new(level));
        encoder.write_all(&self.stored).unwrap();
        Self {
            compress: self.compress + 1,
            stored: encoder.finish().unwrap(),
            ..self
        }
    }
}

pub struct Writer {
    version: u8,
    big_endian: bool,
    bytes: Vec<u8>,
    described: Vec<&'static str>,
    frames: u32,
    /// The start, the seconds and the position of each frame.
    frame_places: Vec<(u32, f64, usize)>,
    /// By whether it is no ADC and by its name, the position of a channel in each frame that has it.
    channel_places: BTreeMap<(bool, String), BTreeMap<u32, usize>>,
    /// Bytes that each FrVect has and its dictionary does not tell of.
    pub surplus: usize,
    /// Whether the structures say that they have checksums.
    pub checksums: bool,
}

/// A file with one frame, in which X1:A holds `ramp` from its own GPS time on: so any sample tells its time.
pub fn ramp_file(start: u32, seconds: u32, rate: u32) -> Vec<u8> {
    let values = super::ramp(
        u64::from(start) * u64::from(rate),
        u64::from(seconds * rate),
    );
    Writer::new(8, false)
        .frame(
            start,
            seconds.into(),
            &[Channel::plain("X1:A", rate.into(), values).gzipped()],
        )
        .finish()
}

impl Writer {
    pub fn new(version: u8, big_endian: bool) -> Self {
        let mut writer = Self {
            version,
            big_endian,
            bytes: Vec::new(),
            described: Vec::new(),
            frames: 0,
            frame_places: Vec::new(),
            channel_places: BTreeMap::new(),
            surplus: 0,
            checksums: true,
        };
        let marks = [
            (0x1234, 2),
            (0x1234_5678, 4),
            (0x0123_4567_89ab_cdef, 8),
            (std::f32::consts::PI.to_bits().into(), 4),
            (std::f64::consts::PI.to_bits(), 8),
        ];
        let marks: Vec<u8> = marks
            .into_iter()
            .flat_map(|(value, len)| writer.number(value, len))
            .collect();
        writer.bytes = [b"IGWD\0", &[version, 0, 2, 4, 8, 4, 8][..], &marks, &[0, 0]].concat();
        writer
    }

    fn number(&self, value: u64, len: usize) -> Vec<u8> {
        if self.big_endian {
            value.to_be_bytes()[8 - len..].into()
        } else {
            value.to_le_bytes()[..len].into()
        }
    }

    fn integer(&self, name: &'static str, len: usize, value: u64) -> Field {
        (name, format!("INT_{len}U"), self.number(value, len))
    }

    fn real(&self, name: &'static str, value: f64) -> Field {
        (name, "REAL_8".into(), self.number(value.to_bits(), 8))
    }

    fn text(&self, name: &'static str, value: &str) -> Field {
        (
            name,
            "STRING".into(),
            [
                &self.number(value.len() as u64 + 1, 2),
                value.as_bytes(),
                &[0],
            ]
            .concat(),
        )
    }

    fn pointer(&self, name: &'static str, target: &str, instance: Option<u32>) -> Field {
        let bytes = instance.map_or(vec![0; 6], |instance| {
            [
                self.number(class(target), 2),
                self.number(instance.into(), 4),
            ]
            .concat()
        });
        (name, format!("PTR_STRUCT({target} *)"), bytes)
    }

    fn structure(&mut self, name: &'static str, instance: u32, fields: Vec<Field>) {
        let is_last = name == "FrEndOfFile";
        if class(name) > 2 && !self.described.contains(&name) {
            self.described.push(name);
            self.structure(
                "FrSH",
                0,
                vec![
                    self.text("", name),
                    self.integer("", 2, class(name)),
                    self.text("", ""),
                ],
            );
            let sums = ["chkSum", "chkSumFile"]
                .into_iter()
                .take(1 + usize::from(is_last))
                .map(|sum| (sum, "INT_4U"));
            for (field, kind) in fields
                .iter()
                .map(|(field, kind, _)| (*field, kind.as_str()))
                .chain(sums)
            {
                self.structure(
                    "FrSE",
                    0,
                    vec![self.text("", field), self.text("", kind), self.text("", "")],
                );
            }
        }
        let mut body = Vec::new();
        for (.., bytes) in &fields {
            body.extend_from_slice(bytes);
        }
        body.extend(vec![0; if name == "FrVect" { self.surplus } else { 0 }]);
        let len = 14 + body.len() + if is_last { 8 } else { 4 };
        let covered = [
            self.number(len as u64, 8),
            vec![self.checksums.into(), class(name) as u8],
            self.number(instance.into(), 4),
            body,
        ]
        .concat();
        // POSIX cksum ends with the length, low byte first.
        let mut digest = CRC.digest();
        digest.update(&covered);
        digest.update(&covered.len().to_le_bytes()[..covered.len().ilog2() as usize / 8 + 1]);
        let sum = self.number(digest.finalize().into(), 4);
        self.bytes
            .extend([covered, sum, vec![0; if is_last { 4 } else { 0 }]].concat());
    }

    pub fn frame(mut self, start: u32, seconds: f64, channels: &[Channel]) -> Self {
        let mut header = vec![
            self.text("name", "X1"),
            self.integer("run", 4, 0),
            self.integer("frame", 4, self.frames.into()),
        ];
        header.extend([
            self.integer("dataQuality", 4, 0),
            self.integer("GTimeS", 4, start.into()),
            self.integer("GTimeN", 4, 0),
        ]);
        header.extend((self.version == 8).then(|| self.integer("ULeapS", 2, 37)));
        header.push(self.real("dt", seconds));
        let lists = "type user detectSim detectProc history rawData procData simData event simEvent summaryData auxData auxTable";
        let adc_count = channels
            .iter()
            .filter(|channel| channel.adc.is_some())
            .count();
        let has_adcs = adc_count > 0;
        header.extend(lists.split(' ').map(|name| match name {
            "rawData" => self.pointer(name, "FrRawData", has_adcs.then_some(0)),
            "procData" if adc_count < channels.len() => {
                self.pointer(name, "FrProcData", Some(adc_count as u32))
            }
            _ => self.pointer(name, "FrProcData", None),
        }));
        self.frame_places.push((start, seconds, self.bytes.len()));
        self.structure("FrameH", 0, header);
        if has_adcs {
            let mut fields = vec![self.text("name", "raw")];
            let lists = ["firstSer", "firstAdc", "firstTable", "logMsg", "more"];
            fields
                .extend(lists.map(|name| {
                    self.pointer(name, "FrAdcData", (name == "firstAdc").then_some(0))
                }));
            self.structure("FrRawData", 0, fields);
        }
        for (channel, number) in channels.iter().zip(0..) {
            let places = self
                .channel_places
                .entry((channel.adc.is_none(), channel.name.clone()));
            places.or_default().insert(self.frames, self.bytes.len());
            self.channel(
                channel,
                number,
                seconds,
                Some(number + 1)
                    .filter(|next| ![adc_count, channels.len()].contains(&(*next as usize))),
            );
        }
        let end = [
            ("run", 0),
            ("frame", self.frames),
            ("GTimeS", start),
            ("GTimeN", 0),
        ]
        .map(|(name, value)| self.integer(name, 4, value.into()));
        self.structure("FrEndOfFrame", 0, end.into());
        self.frames += 1;
        self
    }

    fn adc_channel(&mut self, channel: &Channel, adc: Adc, number: u32, next: Option<u32>) {
        let float = |name, value: f32| {
            (
                name,
                "REAL_4".into(),
                self.number(value.to_bits().into(), 4),
            )
        };
        let mut fields = vec![self.text("name", &channel.name), self.text("comment", "")];
        fields.extend(
            ["channelGroup", "channelNumber", "nBits"].map(|name| self.integer(name, 4, 0)),
        );
        fields.extend([
            float("bias", 0.0),
            float("slope", adc.slope),
            self.text("units", "V"),
        ]);
        fields.extend([
            self.real("sampleRate", channel.rate),
            self.real("timeOffset", 0.0),
            self.real("fShift", 0.0),
        ]);
        fields.extend([
            float("phase", 0.0),
            self.integer("dataValid", 2, adc.data_valid.into()),
        ]);
        fields.extend([
            self.pointer("data", "FrVect", Some(number)),
            self.pointer("aux", "FrVect", None),
        ]);
        fields.push(self.pointer("next", "FrAdcData", next));
        self.structure("FrAdcData", number, fields);
        self.vector(channel, number, None);
    }

    fn channel(&mut self, channel: &Channel, number: u32, seconds: f64, next: Option<u32>) {
        if let Some(adc) = channel.adc {
            return self.adc_channel(channel, adc, number, next);
        }
        let mut fields = vec![
            self.text("name", &channel.name),
            self.text("comment", ""),
            self.integer("type", 2, 1),
            self.integer("subType", 2, 0),
        ];
        fields.extend([
            self.real("timeOffset", 0.0),
            self.real("tRange", seconds),
            self.real("fShift", channel.f_shift),
            ("phase", "REAL_4".into(), vec![0; 4]),
        ]);
        fields.extend([
            self.real("fRange", 0.0),
            self.real("BW", 0.0),
            self.integer("nAuxParam", 2, 0),
        ]);
        fields.extend([
            none("auxParam", "REAL_8[nAuxParam]"),
            none("auxParamNames", "STRING[nAuxParam]"),
            self.pointer("data", "FrVect", Some(number)),
        ]);
        fields.extend(["aux", "table", "history"].map(|name| self.pointer(name, "FrVect", None)));
        fields.push(self.pointer("next", "FrProcData", next));
        self.structure("FrProcData", number, fields);
        let mask_number = channel.mask.as_ref().map(|_| 1_000_000 + number);
        self.vector(channel, number, mask_number.or(channel.next));
        if let Some((mask, number)) = channel.mask.as_ref().zip(mask_number) {
            self.vector(mask, number, None);
        }
    }

    fn vector(&mut self, channel: &Channel, number: u32, next: Option<u32>) {
        let array =
            |(name, kind, bytes): Field, count: &str| (name, format!("{kind}[{count}]"), bytes);

        let mut fields = vec![
            self.text("name", &channel.name),
            self.integer("compress", 2, channel.compress.into()),
            self.integer("type", 2, channel.kind.into()),
        ];
        fields.extend([
            self.integer("nData", 8, channel.count),
            self.integer("nBytes", 8, channel.stored.len() as u64),
        ]);
        fields.extend([
            ("data", "CHAR[nBytes]".into(), channel.stored.clone()),
            self.integer("nDim", 4, 1),
        ]);
        let dimension = [
            self.integer("nx", 8, channel.count),
            self.real("dx", 1.0 / channel.rate),
            self.real("startX", 0.0),
            self.text("unitX", channel.unit_x),
        ];
        fields.extend(dimension.map(|field| array(field, "nDim")));
        fields.push(self.text("unitY", channel.unit));
        if self.version == 9 {
            fields.extend([
                self.integer("nDataValid", 8, 0),
                self.integer("dataValidCompScheme", 2, 0),
                self.integer("nDataValidCompBytes", 8, 0),
            ]);
            fields.push(none("dataValid", "CHAR[nDataValidCompBytes]"));
        }
        fields.push(self.pointer("next", "FrVect", next));
        self.structure("FrVect", number, fields);
    }

    /// The file as it is while it is being written.
    pub fn so_far(&self) -> Vec<u8> {
        self.bytes.clone()
    }

    /// Version 8 only.
    pub fn finish_with_toc(mut self) -> Vec<u8> {
        let toc_start = self.bytes.len();
        let count = |count: usize| self.number(count as u64, 4);
        let frames = &self.frame_places;
        let mut toc = [
            self.number(37, 2),
            count(frames.len()),
            vec![0; 4 * frames.len()],
        ]
        .concat();
        toc.extend(
            frames
                .iter()
                .flat_map(|(start, ..)| self.number((*start).into(), 4)),
        );
        toc.extend(vec![0; 4 * frames.len()]);
        toc.extend(
            frames
                .iter()
                .flat_map(|(_, seconds, _)| self.number(seconds.to_bits(), 8)),
        );
        toc.extend(vec![0; 8 * frames.len()]);
        toc.extend(
            frames
                .iter()
                .flat_map(|(.., position)| self.number(*position as u64, 8)),
        );
        toc.extend(vec![0; 32 * frames.len()]);
        toc.extend(count(self.described.len()));
        toc.extend(
            self.described
                .iter()
                .flat_map(|name| self.number(class(name), 2)),
        );
        toc.extend(self.described.iter().flat_map(|name| self.text("", name).2));
        // No detectors, and no types or instances of static data.
        toc.extend([0; 12]);
        for is_proc in [false, true] {
            let channels = Vec::from_iter(
                self.channel_places
                    .iter()
                    .filter(|((own, _), _)| *own == is_proc),
            );
            toc.extend(count(channels.len()));
            toc.extend(
                channels
                    .iter()
                    .flat_map(|((_, name), _)| self.text("", name).2),
            );
            toc.extend(vec![0; if is_proc { 0 } else { 8 * channels.len() }]);
            for (_, places) in channels {
                let position = |frame| places.get(&frame).map_or(0, |position| *position as u64);
                toc.extend((0..self.frames).flat_map(|frame| self.number(position(frame), 8)));
            }
        }
        // No simulated, serial or summary data, and no types or instances of the two kinds of event.
        toc.extend([0; 28]);
        self.structure("FrTOC", 0, vec![("all", "CHAR".into(), toc)]);
        // The distance to the end includes the dictionary entries of FrEndOfFile, so it is written twice.
        let (before, described) = (self.bytes.len(), self.described.clone());
        self.end_of_file(0);
        let seek = self.bytes.len() - toc_start;
        self.bytes.truncate(before);
        self.described = described;
        self.end_of_file(seek as u64);
        self.bytes
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.end_of_file(0);
        self.bytes
    }

    fn end_of_file(&mut self, seek_toc: u64) {
        let mut fields = vec![
            self.integer("nFrames", 4, self.frames.into()),
            self.integer("nBytes", 8, 0),
            self.integer("seekTOC", 8, seek_toc),
        ];
        fields.extend((self.version == 9).then(|| self.integer("chkSumTOC", 4, 0)));
        fields.push(self.integer("chkSumFrHeader", 4, 0));
        self.structure("FrEndOfFile", 0, fields);
    }
}

/// An array with no elements.
fn none(name: &'static str, kind: &str) -> Field {
    (name, kind.to_owned(), Vec::new())
}

fn class(name: &str) -> u64 {
    CLASSES.iter().position(|known| *known == name).unwrap() as u64 + 1
}
