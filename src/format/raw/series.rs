//! Channels and blocks as series.

use std::ops::Range;
use std::sync::Arc;

use super::native::{NativeRaw, Part};
use super::recording::Recording;
use super::shape::BlockShape;
use gwfs_base::error::Result;
use gwfs_model::{
    Axis, Baseband, Companion, Description, Dtype, Facts, Grid, Json, Node, SampledTime, Samples,
    Scope, Series, SeriesKind, Supply, Values, computed, derived, in_whole_units, object, put_time,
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

struct Voltages {
    recording: Arc<Recording>,
    channel: u64,
}

impl Samples for Voltages {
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
    let samples = Arc::new(Voltages {
        recording: recording.clone(),
        channel: number,
    });
    let band = recording.template.channel_band(number);
    let antenna = number / shape.channels_per_antenna();
    let place = object!(
        "quantity": band.map(|band| format!("voltages at {} MHz", band.centre.round() / 1e6)),
        "centre_frequency": band.map(|band| band.centre),
        "centre_frequency_mhz": band.map(|band| band.centre / 1e6),
    );
    let mut facts = Facts::new(Scope::Channel, place);
    facts.set(Scope::Stored, "bandwidth", band.map(|band| band.width));
    facts.set(Scope::Channel, "antenna", antenna);
    add_encoding(&mut facts, recording, shape);
    if let Some(name) = recording.antenna_names().get(antenna as usize) {
        facts.set(Scope::Channel, "antenna_name", name.as_str());
    }
    let baseband = baseband(recording, number);
    let values = Values {
        kind: SeriesKind::Baseband(baseband),
        ..stored_values(shape)
    };
    let native = NativeRaw {
        recording: recording.clone(),
        part: Part::Channel,
    };
    let (description, axes) = (Description::new(name, facts), vec![recording.axis()]);
    let mut series = Series::new(description, values, axes, Supply::stored(samples, 0))
        .with_native(Some(Arc::new(native)));
    series.refuse_padding(recording.padding_refusal.as_ref());
    let companion = |pol: usize| Companion {
        entry_name: POLARISATION_NAMES[pol],
        is_listed: true,
        series: polarisation(&series, baseband, pol),
    };
    let companions = (0..baseband.polarisations).map(companion).collect();
    series.with_companions(companions)
}

fn stored_values(shape: &BlockShape) -> Values {
    Values {
        components: shape.components(),
        ..Values::new(shape.dtype(), "")
    }
}

fn add_encoding(facts: &mut Facts, recording: &Recording, shape: &BlockShape) {
    facts.set(Scope::Stored, "nbits", shape.packing.bits());
    facts.set(Scope::Channel, "assumptions", recording.assumptions());
}

/// One polarisation in floats, at the true levels.
fn polarisation(channel: &Series, baseband: Baseband, pol: usize) -> Series {
    let stored_dtype = channel.dtype();
    let dtype = if baseband.complex {
        Dtype::C64
    } else {
        Dtype::F32
    };
    let samples = derived(
        channel.samples(),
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
    let kind = SeriesKind::Baseband(Baseband {
        polarisations: 1,
        outer_level: None,
        ..baseband
    });
    let values = Values {
        kind,
        ..Values::new(dtype, "")
    };
    let mut series =
        channel.with_values(Scope::Stored, values, channel.supply().converted(samples));
    let description = series.description_mut();
    description.name += &format!("_pol{pol}");
    description.facts.set(Scope::Channel, "polarisation", pol);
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
            recording.clock.interval,
            [(start, shape.ntime)],
        )),
        None => Axis::Index(shape.ntime),
    };
    let shared = recording.clone();
    let samples = computed(shape.row_bytes(), move |first, out| {
        shared.read_block(number, first, out)
    });
    let mut facts = Facts::default();
    add_encoding(&mut facts, recording, &shape);
    let description = Description::new(format!("block {number}"), facts);
    let native = NativeRaw {
        recording: recording.clone(),
        part: Part::Block(number),
    };
    let axes = vec![channel_axis, time_axis];
    let mut series = Series::new(
        description,
        stored_values(&shape),
        axes,
        Supply::stored(samples, 0),
    )
    .with_native(Some(Arc::new(native)));
    let (shared, block) = (recording.clone(), block.clone());
    series.add_extra(
        "header.json",
        Node::json(move || block_header_json(&shared, number)),
    );
    series.add_extra("header.txt", Node::text(move || Ok(block.cards()?.lines())));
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
