//! Some channels as a frame file of their own: version 8, uncompressed, with a TOC and every checksum.

use std::any::Any;
use std::sync::Arc;

use super::frames::{SharedFrame, fit_to, shared_frames};
use super::native::NativeFrame;
use super::writer::{Fields, Writer, class, integer, list, pointer_to, text};
use crate::frame::read::layout::Structure::{self, *};
use crate::frame::read::record::Value;
use crate::frame::read::time::STORABLE_SECONDS;
use gwfs_base::error::Result;
use gwfs_model::{
    ConcatenatedSamples, GpsTime, Json, NativeFormat, Node, NodePath, Series, Span, frame_file_name,
};

const TAI_MINUS_GPS: i64 = 19;

/// One kind of channel, with the names of the fields that lead to it.
struct ChannelKind {
    structure: Structure,
    /// The pointer to the first channel of this kind: in FrameH, or for an ADC in FrRawData.
    first: &'static str,
    toc_count: &'static str,
    toc_names: &'static str,
    toc_positions: &'static str,
}

const KINDS: [ChannelKind; 3] = [
    ChannelKind {
        structure: FrAdcData,
        first: "firstAdc",
        toc_count: "nADC",
        toc_names: "name",
        toc_positions: "positionADC",
    },
    ChannelKind {
        structure: FrProcData,
        first: "procData",
        toc_count: "nProc",
        toc_names: "nameProc",
        toc_positions: "positionProc",
    },
    ChannelKind {
        structure: FrSimData,
        first: "simData",
        toc_count: "nSim",
        toc_names: "nameSim",
        toc_positions: "positionSim",
    },
];

/// Where a frame's header and its channels have been written. The position of a channel that it lacks is 0.
struct WrittenFrame {
    header: u64,
    channels: Vec<u64>,
}

/// The channels of a file that is being written, in the order of their names, since readers search a TOC by bisection.
struct WrittenChannels {
    series: Vec<Series>,
    natives: Vec<NativeFrame>,
    /// The comment of each frame's FrHistory.
    history: String,
}

impl WrittenChannels {
    /// Orders the channels for writing. None unless all came from frames.
    fn new(channels: &[Series], path: &NodePath) -> Option<Self> {
        let mut series = channels.to_vec();
        series.sort_by(|a, b| a.name().cmp(b.name()));
        let natives = series.iter().map(|own| native_of(own).cloned());
        Some(Self {
            natives: natives.collect::<Option<_>>()?,
            series,
            history: path.history(),
        })
    }

    /// The times of all the channels. None if a frame file cannot hold them.
    fn span(&self) -> Option<Span> {
        let mut all: Option<Span> = None;
        for (series, native) in self.series.iter().zip(&self.natives) {
            let own = native.span(series).filter(|_| series.byte_len() > 0)?;
            all = Some(all.map_or(own.clone(), |all| {
                all.start.min(own.start)..all.end.max(own.end)
            }));
        }
        all.filter(|span| {
            [span.start, span.end]
                .iter()
                .all(|time| STORABLE_SECONDS.contains(&time.seconds()))
        })
    }

    fn numbers_of(&self, kind: &ChannelKind) -> Vec<usize> {
        let is_of_kind = |number: &usize| self.natives[*number].structure == kind.structure;
        (0..self.natives.len()).filter(is_of_kind).collect()
    }

    /// Makes the frame file. With an `extent`, the first frame starts and the last one ends with that, and not with the
    /// samples.
    fn into_file(self, extent: Option<Span>) -> Node {
        Node::measured(move || Ok(self.write(extent.as_ref()).into()))
    }

    fn write(&self, extent: Option<&Span>) -> ConcatenatedSamples {
        let plans = self
            .series
            .iter()
            .zip(&self.natives)
            .map(|(series, native)| native.plan(series));
        let mut frames = shared_frames(&self.series, plans.collect());
        if let Some(extent) = extent {
            fit_to(&mut frames, extent);
        }
        let mut file = Writer::new();
        let mut written = Vec::new();
        for (number, frame) in frames.iter().enumerate() {
            written.push(self.write_frame(&mut file, number, frame));
        }
        file.describe(FrToc);
        let toc_fields = self.toc_fields(&frames, &written, &file.described);
        let toc = file.structure(FrToc, &toc_fields);
        file.finish(frames.len(), toc)
    }

    fn write_frame(&self, file: &mut Writer, number: usize, frame: &SharedFrame) -> WrittenFrame {
        let parts_of = |kind: &ChannelKind| {
            let parts = frame.parts.iter();
            Vec::from_iter(
                parts.filter(|(channel, _)| self.natives[*channel].structure == kind.structure),
            )
        };
        let identity = [
            ("frame", integer(number)),
            ("GTimeS", integer(frame.start.seconds())),
            ("GTimeN", integer(frame.start.nanos())),
        ];
        let mut header = identity.to_vec();
        header.push(("name", text("gwfs")));
        header.push(("ULeapS", leap_seconds(frame.start)));
        header.push(("dt", Value::Real(frame.duration)));
        header.push(("history", pointer_to(FrHistory, 0)));
        let kinds = Vec::from_iter(KINDS.iter().filter(|kind| !parts_of(kind).is_empty()));
        for kind in &kinds {
            header.push(match kind.structure {
                FrAdcData => ("rawData", pointer_to(FrRawData, 0)),
                other => (kind.first, pointer_to(other, 0)),
            });
        }
        let mut written = WrittenFrame {
            header: file.structure(FrameH, &header),
            channels: vec![0; self.series.len()],
        };
        // Its time stays 0, so that the file has the same bytes whenever it is read.
        file.structure(
            FrHistory,
            &[("name", text("gwfs")), ("comment", text(&self.history))],
        );
        for kind in kinds {
            if kind.structure == FrAdcData {
                let fields = [
                    ("name", text("rawData")),
                    (kind.first, pointer_to(FrAdcData, 0)),
                ];
                file.structure(FrRawData, &fields);
            }
            let parts = parts_of(kind);
            for (instance, (channel, part)) in parts.iter().enumerate() {
                let (series, native) = (&self.series[*channel], &self.natives[*channel]);
                let mut fields = native.channel_fields(series, part);
                fields.push(("timeOffset", Value::Real(part.start.since(frame.start))));
                fields.push(("data", pointer_to(FrVect, file.next_instance(FrVect))));
                let flag = native.flag_for_aux_vector(part);
                if flag.is_some() {
                    fields.push(("aux", pointer_to(FrVect, file.next_instance(FrVect) + 1)));
                }
                if instance + 1 < parts.len() {
                    fields.push(("next", pointer_to(kind.structure, instance as u32 + 1)));
                }
                written.channels[*channel] = file.structure(kind.structure, &fields);
                file.vector(series, &part.rows);
                if let Some(value) = flag {
                    file.validity_vector(value, part.duration);
                }
            }
        }
        file.structure(FrEndOfFrame, &identity);
        written
    }

    fn toc_fields(
        &self,
        frames: &[SharedFrame],
        written: &[WrittenFrame],
        described: &[Structure],
    ) -> Fields {
        let mut fields = vec![
            ("ULeapS", leap_seconds(frames[0].start)),
            ("nFrame", integer(frames.len())),
            (
                "GTimeS",
                list(frames, |frame| integer(frame.start.seconds())),
            ),
            ("GTimeN", list(frames, |frame| integer(frame.start.nanos()))),
            ("dt", list(frames, |frame| Value::Real(frame.duration))),
            ("frame", list(0..frames.len(), integer)),
            ("positionH", list(written, |frame| integer(frame.header))),
            ("nSH", integer(described.len())),
            (
                "SHid",
                list(described, |structure| integer(class(*structure))),
            ),
            (
                "SHname",
                list(described, |structure| text(structure.name())),
            ),
        ];
        for kind in &KINDS {
            let numbers = self.numbers_of(kind);
            let in_each_frame = |number: &usize| {
                Vec::from_iter(written.iter().map(|frame| frame.channels[*number]))
            };
            fields.push((kind.toc_count, integer(numbers.len())));
            fields.push((
                kind.toc_names,
                list(&numbers, |number| text(self.series[*number].name())),
            ));
            fields.push((
                kind.toc_positions,
                list(numbers.iter().flat_map(in_each_frame), integer),
            ));
            if kind.structure == FrAdcData {
                let first_in = |frame: &WrittenFrame| {
                    let mut positions = numbers.iter().map(|number| frame.channels[*number]);
                    integer(positions.find(|position| *position > 0).unwrap_or(0))
                };
                fields.push(("nFirstADC", list(written, first_in)));
            }
        }
        fields
    }
}

/// The specification counts TAI minus UTC.
fn leap_seconds(time: GpsTime) -> Value {
    integer(time.leap_seconds() + TAI_MINUS_GPS)
}

fn native_of(series: &Series) -> Option<&NativeFrame> {
    (series.native()? as &dyn Any).downcast_ref()
}

/// `<site>-<channel>`, which is how the name of a file with these channels starts.
fn dataset_name(channels: &[Series]) -> String {
    let channel = match channels.len() {
        1 => channels[0].name().into(),
        count => format!("{}_PLUS_{}", channels[0].name(), count - 1),
    };
    let site = match channel.chars().next() {
        Some(letter) if letter.is_ascii_uppercase() && channel.contains(':') => letter,
        _ => 'X',
    };
    let tag: String = channel
        .chars()
        .take(160)
        .map(|c| if c.is_ascii_alphanumeric() { c } else { '_' })
        .collect();
    format!("{site}-{tag}")
}

impl NativeFormat for NativeFrame {
    fn native_file(&self, series: &Series, path: &NodePath) -> Result<Option<(String, Node)>> {
        Ok(self.file_of_channels(std::slice::from_ref(series), path))
    }

    fn file_of_channels(&self, channels: &[Series], path: &NodePath) -> Option<(String, Node)> {
        let written = WrittenChannels::new(channels, path)?;
        let name = frame_file_name(&dataset_name(channels), &written.span()?);
        Some((name, written.into_file(None)))
    }

    fn frame_dataset(&self, channels: &[Series]) -> Option<String> {
        let are_from_frames = channels.iter().all(|own| native_of(own).is_some());
        are_from_frames.then(|| dataset_name(channels))
    }

    fn frame_file(&self, channels: &[Series], span: &Span, path: &NodePath) -> Option<Node> {
        let written = WrittenChannels::new(channels, path)?;
        written.span()?;
        Some(written.into_file(Some(span.clone())))
    }

    fn for_new_values(&self, is_signal: bool) -> Option<Arc<dyn NativeFormat>> {
        Some(Arc::new(self.without_stored_facts(is_signal)))
    }

    fn describe(&self, series: &Series) -> Json {
        self.heterodyne_at_start(series)
    }
}
