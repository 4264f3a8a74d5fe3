//! audio.wav: 16-bit PCM at the series' own rate, with the mean removed, scaled to the peak.
//!
//! The first read of any sample reads the whole series once, to find that mean and that peak.

use std::ops::RangeInclusive;
use std::sync::Arc;

use gwfs_base::error::Result;
use gwfs_base::once::OnceResult;
use gwfs_model::{Node, Series, SeriesKind, SizedBytes, computed, in_batches, read_f64s};

/// Players refuse lower rates, and the header cannot hold the bytes per second of higher ones.
const RATES: RangeInclusive<u64> = 256..=i32::MAX as u64;
const SAMPLE_BYTES: u16 = 2;

struct Loudness {
    mean: f64,
    /// The greatest distance from the mean.
    peak: f64,
}

pub fn file(series: &Arc<Series>) -> Option<Node> {
    let rate = series
        .sampled()?
        .interval
        .whole_rate()
        .filter(|rate| RATES.contains(rate))?;
    if series.shape().len() > 1
        || series.dtype().is_complex()
        || !matches!(series.kind(), SeriesKind::Plain)
    {
        return None;
    }
    let len = u64::from(SAMPLE_BYTES) * series.points();
    let series = series.clone();
    let level = OnceResult::default();
    let samples = computed(SAMPLE_BYTES.into(), move |first, out| {
        let level = level.get_or_make(|| measure(&series))?;
        in_batches(first, out.as_chunks_mut().0, |first, out| {
            render(&series, level, first, out)
        })
    });
    Some(Node::file(
        SizedBytes::new(len, samples).after_header(header(rate as u32, len as u32)),
    ))
}

fn header(rate: u32, data_len: u32) -> Vec<u8> {
    const PCM: u16 = 1;
    const CHANNELS: u16 = 1;
    const FORMAT_LEN: u32 = 16;
    const REST_OF_HEADER_LEN: u32 = 36;
    let fields: [&[u8]; 12] = [
        b"RIFF",
        &(REST_OF_HEADER_LEN + data_len).to_le_bytes(),
        b"WAVEfmt ",
        &FORMAT_LEN.to_le_bytes(),
        &PCM.to_le_bytes(),
        &CHANNELS.to_le_bytes(),
        &rate.to_le_bytes(),
        &(rate * u32::from(SAMPLE_BYTES)).to_le_bytes(),
        &SAMPLE_BYTES.to_le_bytes(),
        &(8 * SAMPLE_BYTES).to_le_bytes(),
        b"data",
        &data_len.to_le_bytes(),
    ];
    fields.concat()
}

fn render(series: &Series, level: &Loudness, first: u64, out: &mut [[u8; 2]]) -> Result<()> {
    let end = first + out.len() as u64;
    for (out, value) in
        out.iter_mut()
            .zip(read_f64s(&**series.samples(), series.dtype(), first..end)?)
    {
        // NaN, and so any sample of a constant series, becomes silence.
        let scaled = if value.is_finite() {
            (value - level.mean) / level.peak * f64::from(i16::MAX)
        } else {
            0.0
        };
        *out = (scaled.round() as i16).to_le_bytes();
    }
    let index = |row: u64| (row.clamp(first, end) - first) as usize;
    for filled in series.filled_rows() {
        out[index(filled.start)..index(filled.end)].fill([0; 2]);
    }
    Ok(())
}

fn measure(series: &Series) -> Result<Loudness> {
    let mut sum = 0.0;
    let mut count = 0.0;
    let mut least = f64::INFINITY;
    let mut most = f64::NEG_INFINITY;
    for rows in series.stretches() {
        series.stream(rows, |_, values| {
            for &value in values.iter().filter(|value| value.is_finite()) {
                sum += value;
                count += 1.0;
                least = least.min(value);
                most = most.max(value);
            }
        })?;
    }
    // Rounding must not move the mean of a constant off it.
    let mean = (sum / count).max(least).min(most);
    Ok(Loudness {
        mean,
        peak: (most - mean).max(mean - least),
    })
}
