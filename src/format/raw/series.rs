//! Channels and blocks as series.

use std::sync::Arc;

use super::native::NativeRaw;
use super::recording::Recording;
use crate::model::{
    Axis, Components, Dtype, Folder, Grid, LazyDirectories, Node, Observation, SampledTime, Series,
    SeriesKind, Tuning, Voltages, computed, object, put_time,
};

pub fn channels(recording: &Arc<Recording>) -> Node {
    let (of, count) =
        (recording.clone(), if recording.blocks.is_empty() { 0 } else { recording.shape().channels });
    LazyDirectories::numbered(count as usize, 4, move |number| {
        let mut series = channel(&of, number as u64);
        series.companions = ["pol0", "pol1"]
            .into_iter()
            .zip(0..of.shape().npol as usize)
            .map(|(name, pol)| (name, polarisation(&series, pol)))
            .collect();
        Ok(series.into())
    })
}

/// All channels side by side; with several antennas, a directory for each.
pub fn filterbank(recording: &Arc<Recording>) -> Option<Node> {
    let shape = recording.shape();
    if recording.blocks.is_empty()
        || !shape.complex
        || shape.tbin.is_none()
        || recording.template.band.is_none()
    {
        return None;
    }
    let (of, count) = (recording.clone(), shape.channels / shape.nants);
    let antenna = move |antenna: u64| {
        let of = of.clone();
        Node::Voltages(Voltages {
            count: count as usize,
            channel: Arc::new(move |number| Ok(channel(&of, antenna * count + number as u64))),
        })
    };
    Some(match shape.nants {
        1 => antenna(0),
        nants => Node::lazy(move || {
            Ok((0..nants)
                .map(|number| (format!("ant{number:03}"), antenna(number)))
                .collect::<Folder>()
                .into())
        }),
    })
}

fn channel(recording: &Arc<Recording>, number: u64) -> Series {
    let (of, shape, cards) = (recording.clone(), recording.shape(), &recording.cards);
    let samples = computed(shape.row_bytes(), false, move |first, out| of.read_channel(number, first, out));
    let mut series = Series::new(format!("{number:04}"), shape.dtype(), vec![recording.axis()], samples);
    let band = recording.template.tuning(number);
    series.components = shape.components();
    series.info = object!(
        "quantity": band.map(|(centre, _)| format!("voltages at {} MHz", centre.round() / 1e6)),
        "centre_frequency": band.map(|(centre, _)| centre),
        "centre_frequency_mhz": band.map(|(centre, _)| centre / 1e6),
        "bandwidth": band.map(|(_, width)| width),
        "antenna": number / (shape.channels / shape.nants),
        "nbits": shape.packing.bits(),
        "assumptions": recording.assumptions(),
    );
    let observation = Observation {
        telescope: cards.text("TELESCOP"),
        source_name: cards.text("SRC_NAME"),
        file_name: recording.template.source.file_name().into(),
        right_ascension: cards.text("RA_STR"),
        declination: cards.text("DEC_STR"),
        beam: cards.integer("BEAM_ID").ok().flatten().and_then(|beam| beam.try_into().ok()),
    };
    series.kind = SeriesKind::Voltages(Tuning {
        band,
        polarisations: shape.npol as usize,
        complex: shape.complex,
        outer_level: shape.packing.outer_level(),
        full_scale: shape.packing.full_scale(),
        observation: Arc::new(observation),
    });
    series.origin = Some(Arc::new(NativeRaw { recording: recording.clone(), block: None }));
    series
}

/// One polarisation in floats, at the true levels.
fn polarisation(channel: &Series, pol: usize) -> Series {
    let mut series = channel.clone();
    let SeriesKind::Voltages(tuning) = &mut series.kind else { return series };
    let (stored, dtype, row, outer) =
        (channel.samples.clone(), channel.dtype, channel.point_bytes(), tuning.outer_level.take());
    let (pols, parts) = (std::mem::replace(&mut tuning.polarisations, 1), 1 + usize::from(tuning.complex));
    series.dtype = if tuning.complex { Dtype::C64 } else { Dtype::F32 };
    series.name = format!("{}_pol{pol}", channel.name);
    series.components = Components::default();
    series.info.insert("polarisation".into(), pol.into());
    series.samples = computed(series.dtype.size(), false, move |first, out| {
        let (mut bytes, mut values) = (vec![0; out.len() / (4 * parts) * row as usize], Vec::new());
        stored.read(first * row, &mut bytes)?;
        dtype.to_f64(&bytes, &mut values);
        for (out, value) in
            out.as_chunks_mut().0.iter_mut().zip(values.chunks(parts).skip(pol).step_by(pols).flatten())
        {
            let value = *value as f32;
            *out = outer
                .filter(|_| value.abs() == 3.0)
                .map_or(value, |outer| outer.copysign(value))
                .to_le_bytes();
        }
        Ok(())
    });
    series
}

pub fn block(recording: &Arc<Recording>, number: usize) -> Series {
    let (of, block) = (recording.clone(), &recording.blocks[number]);
    let shape = block.shape;
    let time = recording
        .instant(block, number)
        .map(|start| SampledTime::new(recording.clock.step, [(start, shape.ntime)]));
    // Antennas repeat the same frequencies, which no one axis can say.
    let frequencies = block
        .tuning(0)
        .filter(|_| shape.nants == 1)
        .map(|(first, width)| Grid::hertz(first, width, shape.channels));
    let axes = vec![
        frequencies.map_or(Axis::Index(shape.channels), Axis::Grid),
        time.map_or(Axis::Index(shape.ntime), Axis::Sampled),
    ];
    let samples = computed(shape.row_bytes(), false, move |first, out| of.read_block(number, first, out));
    let mut series = Series::new(format!("block {number}"), shape.dtype(), axes, samples);
    series.components = shape.components();
    series.info = object!("nbits": shape.packing.bits(), "assumptions": recording.assumptions());
    series.origin = Some(Arc::new(NativeRaw { recording: recording.clone(), block: Some(number) }));
    let (described, start) = (block.clone(), recording.start(block, number));
    let describe = move || {
        let mut json = object!("offset": described.offset, "data_offset": described.data, "pktidx": described.time_cards.pktidx);
        start.into_iter().for_each(|start| put_time(&mut json, "start", start));
        json.insert("cards".into(), described.cards()?.to_json().into());
        Ok(json)
    };
    let block = block.clone();
    series.extras = vec![
        ("header.json", Node::json(describe)),
        ("header.txt", Node::text(move || Ok(block.cards()?.lines()))),
    ];
    series
}
