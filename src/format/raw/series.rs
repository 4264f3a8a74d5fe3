//! Channels and blocks as series.

use std::ops::Range;
use std::sync::Arc;

use super::native::{NativeRaw, Part};
use super::recording::Recording;
use crate::base::error::Result;
use crate::model::{
    Axis, Baseband, Companion, Components, Dtype, Grid, Json, Node, SampledTime, Samples, Series,
    SeriesKind, computed, derived, in_whole_units, object, put_time,
};

const POLARISATION_NAMES: [&str; 2] = ["pol0", "pol1"];

fn baseband(recording: &Recording, channel: u64) -> Baseband {
    let shape = recording.shape();
    Baseband {
        band: recording.template.channel_band(channel),
        polarisations: shape.npol as usize,
        complex: shape.complex,
        outer_level: shape.packing.outer_level(),
    }
}

struct ChannelSamples {
    recording: Arc<Recording>,
    channel: u64,
}

impl Samples for ChannelSamples {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let row_bytes = self.recording.shape().row_bytes() as usize;
        in_whole_units(row_bytes, offset, out, |first, out| {
            self.recording.read_channel(self.channel, first, out)
        })
    }

    fn prefetch(&self, range: Range<u64>) {
        self.recording.prefetch_channel(self.channel, range);
    }
}

/// `number` is the channel's own in the recording, and `name` is the one that it is listed under.
pub fn channel(recording: &Arc<Recording>, number: u64, name: String) -> Series {
    let shape = recording.shape();
    let samples = Arc::new(ChannelSamples {
        recording: recording.clone(),
        channel: number,
    });
    let mut series = Series::new(name, shape.dtype(), vec![recording.axis()], samples);
    let band = recording.template.channel_band(number);
    series.components = shape.components();
    series.info = object!(
        "quantity": band.map(|band| format!("voltages at {} MHz", band.centre.round() / 1e6)),
        "centre_frequency": band.map(|band| band.centre),
        "centre_frequency_mhz": band.map(|band| band.centre / 1e6),
        "bandwidth": band.map(|band| band.width),
        "antenna": number / shape.channels_per_antenna(),
        "nbits": shape.packing.bits(),
        "assumptions": recording.assumptions(),
    );
    if let Some(name) = recording
        .antenna_names()
        .get((number / shape.channels_per_antenna()) as usize)
    {
        series
            .info
            .insert("antenna_name".into(), name.as_str().into());
    }
    let baseband = baseband(recording, number);
    series.kind = SeriesKind::Baseband(baseband);
    series.padding_refusal = recording.padding_refusal.clone();
    series.native = Some(Arc::new(NativeRaw {
        recording: recording.clone(),
        part: Part::Channel,
    }));
    let companion = |pol: usize| Companion {
        entry_name: POLARISATION_NAMES[pol],
        is_listed: true,
        series: polarisation(&series, baseband, pol),
    };
    series.companions = (0..baseband.polarisations).map(companion).collect();
    series
}

/// One polarisation in floats, at the true levels.
fn polarisation(channel: &Series, baseband: Baseband, pol: usize) -> Series {
    let stored_dtype = channel.dtype;
    let dtype = if baseband.complex {
        Dtype::C64
    } else {
        Dtype::F32
    };
    let samples = derived(
        &channel.samples,
        channel.point_bytes(),
        dtype.size(),
        move |input, out| {
            let all_values = stored_dtype.to_f64s(input);
            let own_values = all_values
                .chunks(dtype.parts())
                .skip(pol)
                .step_by(baseband.polarisations)
                .flatten();
            for (out, value) in out.as_chunks_mut().0.iter_mut().zip(own_values) {
                *out = baseband.level(*value as f32).to_le_bytes();
            }
        },
    );
    let mut series = Series {
        name: format!("{}_pol{pol}", channel.name),
        dtype,
        components: Components::default(),
        samples,
        kind: SeriesKind::Baseband(Baseband {
            polarisations: 1,
            outer_level: None,
            ..baseband
        }),
        ..channel.clone()
    };
    series.info.insert("polarisation".into(), pol.into());
    series
}

pub fn block(recording: &Arc<Recording>, number: usize) -> Series {
    let block = &recording.blocks[number];
    let shape = block.shape;
    let channel_axis = match block.channel_band(0) {
        // Antennas repeat the same frequencies, which no one axis can say.
        Some(first) if shape.nants == 1 => {
            Axis::Grid(Grid::hertz(first.centre, first.width, shape.channels))
        }
        _ => Axis::Index(shape.channels),
    };
    let time_axis = match recording.instant(block, number) {
        Some(start) => Axis::Sampled(SampledTime::new(
            recording.clock.step,
            [(start, shape.ntime)],
        )),
        None => Axis::Index(shape.ntime),
    };
    let shared = recording.clone();
    let samples = computed(shape.row_bytes(), move |first, out| {
        shared.read_block(number, first, out)
    });
    let mut series = Series::new(
        format!("block {number}"),
        shape.dtype(),
        vec![channel_axis, time_axis],
        samples,
    );
    series.components = shape.components();
    series.info = object!("nbits": shape.packing.bits(), "assumptions": recording.assumptions());
    series.native = Some(Arc::new(NativeRaw {
        recording: recording.clone(),
        part: Part::Block(number),
    }));
    let shared = recording.clone();
    series.extras.push((
        "header.json",
        Node::json(move || block_header_json(&shared, number)),
    ));
    let block = block.clone();
    series
        .extras
        .push(("header.txt", Node::text(move || Ok(block.cards()?.lines()))));
    series
}

fn block_header_json(recording: &Recording, number: usize) -> Result<Json> {
    let block = &recording.blocks[number];
    let mut json = object!("offset": block.offset, "data_offset": block.data, "pktidx": block.time_cards.pktidx);
    if let Some(start) = recording.start(block, number) {
        put_time(&mut json, "start", start);
    }
    json.insert("cards".into(), block.cards()?.to_json().into());
    Ok(json)
}
