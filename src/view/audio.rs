//! audio.wav: 16-bit PCM at the series' own rate, with the mean removed, scaled to the peak.

use std::sync::Arc;

use crate::base::error::Result;
use crate::model::{Node, Series, SeriesKind, TryOnce, computed, read_f64s};

const LOWEST_RATE: u64 = 256;

pub fn file(series: &Arc<Series>) -> Option<Node> {
    let rate =
        series.sampled()?.step.whole_rate().filter(|rate| (LOWEST_RATE..1 << 31).contains(rate))? as u32;
    if series.shape().len() > 1 || series.dtype.is_complex() || !matches!(series.kind, SeriesKind::Plain) {
        return None;
    }
    let len = 2 * series.points() as u32;
    let header = [
        &b"RIFF"[..],
        &(36 + len).to_le_bytes(),
        b"WAVEfmt \x10\0\0\0",
        // PCM, one channel; then frames and bytes per second; then bytes per frame and bits per sample.
        b"\x01\0\x01\0",
        &rate.to_le_bytes(),
        &(2 * rate).to_le_bytes(),
        b"\x02\0\x10\0",
        b"data",
        &len.to_le_bytes(),
    ];
    let (measured, series) = (series.clone(), series.clone());
    let level = TryOnce::new(move || mean_and_peak(&measured));
    let samples = computed(2, false, move |first, out| {
        let (&(mean, peak), rows) = (level.get()?, first..first + out.len() as u64 / 2);
        let out = out.as_chunks_mut().0;
        for (out, value) in out.iter_mut().zip(read_f64s(&*series.samples, series.dtype, rows.clone())?) {
            // NaN, and so any sample of a constant series, becomes silence.
            let scaled = if value.is_finite() { (value - mean) / peak * f64::from(i16::MAX) } else { 0.0 };
            *out = (scaled.round() as i16).to_le_bytes();
        }
        for filled in &series.filled_rows {
            let index = |row: u64| (row.clamp(rows.start, rows.end) - first) as usize;
            out[index(filled.start)..index(filled.end)].fill([0; 2]);
        }
        Ok(())
    });
    Some(Node::with_header(header.concat(), len.into(), samples))
}

fn mean_and_peak(series: &Series) -> Result<(f64, f64)> {
    let (mut sum, mut count, mut least, mut most) = (0.0, 0.0, f64::INFINITY, f64::NEG_INFINITY);
    for rows in series.stretches() {
        series.stream(rows, |_, values| {
            for &value in values.iter().filter(|value| value.is_finite()) {
                (sum, count, least, most) = (sum + value, count + 1.0, least.min(value), most.max(value));
            }
        })?;
    }
    // Rounding must not move the mean of a constant off it.
    let mean = (sum / count).max(least).min(most);
    Ok((mean, (most - mean).max(mean - least)))
}
