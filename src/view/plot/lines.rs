//! Pictures of one-dimensional series: envelopes, spectra, magnitude and phase.

use super::canvas::{Canvas, Panel};
use super::ruler::{Marks, Ruler, frequency_scale, value_label, with_unit};
use super::scale::{Extent, Scale, Spacing, significant};
use super::trace::Curve;
use crate::spectrum::Asd;
use crate::text;
use gwfs_base::error::Result;
use gwfs_base::parallel::chunks;
use gwfs_model::{Series, SeriesKind};

/// Densities are fetched this many at a time.
const BATCH: u64 = 1 << 17;
/// The ratio of values from which a series in time has a logarithmic axis.
const DECADES: f64 = 100.0;

pub fn draw(canvas: &mut Canvas, series: &Series) -> Result<()> {
    let ruler = Ruler::new(&series.axes()[0], Marks::Points)?;
    let traces = traces(series, &ruler)?;
    let mut draw_panel = |panel, y: Scale, traces: &[Curve]| {
        let y = y.with_margin();
        canvas.axes(panel, &ruler.scale, &y);
        canvas.traces(panel, &y, traces);
    };
    let label = match is_polar(series) {
        true => with_unit("Magnitude", series.unit()),
        false => value_label(series),
    };
    let first = &traces[..1];
    match series.kind() {
        SeriesKind::Coherence => draw_panel(
            Panel::WHOLE,
            Scale::linear(0.0, first[0].extent.most.max(1.0), "Coherence"),
            &traces,
        ),
        SeriesKind::Trend => {
            let shown = extremes_and_mean(&traces);
            draw_panel(
                Panel::WHOLE,
                fitting(&shown, spacing_in_time(&shown), label),
                &shown,
            );
        }
        // The phase of noise is only a wall of ink.
        SeriesKind::FourierBins { .. } => draw_panel(
            Panel::WHOLE,
            fitting(first, Spacing::Logarithmic, label),
            first,
        ),
        _ if is_polar(series) => {
            draw_panel(
                Panel::UPPER,
                fitting(first, Spacing::Logarithmic, label),
                first,
            );
            draw_panel(
                Panel::LOWER,
                Scale::linear(-180.0, 180.0, "Phase [deg]"),
                &traces[1..2],
            );
        }
        _ if series.axes()[0].is_frequency() => draw_panel(
            Panel::WHOLE,
            fitting(&traces, Spacing::Logarithmic, label),
            &traces,
        ),
        _ => draw_panel(
            Panel::WHOLE,
            fitting(&traces, spacing_in_time(&traces), label),
            &traces,
        ),
    }
    if let Some(caption) = averaging_caption(series) {
        canvas.caption(&caption);
    }
    Ok(())
}

/// The caption for a spectrum that a step has made.
fn averaging_caption(series: &Series) -> Option<String> {
    let average = series.derivation().steps.last()?.get("average")?.as_str()?;
    let (count, start) = (series.averages()?, series.epoch().as_ref()?.short());
    Some(format!(
        "from GPS {start}; {average} of {count} FFTs, Hann window, half overlap"
    ))
}

/// A panel for each channel, since their values need have nothing in common.
pub fn draw_stack(canvas: &mut Canvas, channels: &[Series], panels: &[Panel]) -> Result<()> {
    let axes = Vec::from_iter(channels.iter().map(|channel| &channel.axes()[0]));
    let rulers = Ruler::with_one_scale(&axes)?;
    for ((channel, ruler), panel) in channels.iter().zip(&rulers).zip(panels) {
        let mut traces = traces(channel, ruler)?;
        if matches!(channel.kind(), SeriesKind::Trend) {
            traces = extremes_and_mean(&traces).into();
        }
        let spacing = match channel.time_axis() {
            Some(_) => spacing_in_time(&traces),
            None => Spacing::Logarithmic,
        };
        let y = fitting(&traces, spacing, String::new()).with_margin();
        canvas.axes(*panel, &ruler.scale, &y);
        canvas.traces(*panel, &y, &traces);
        canvas.heading(*panel, &with_unit(&channel.title(), channel.unit()));
    }
    Ok(())
}

/// The mean lies between the others, and is drawn last so that they do not hide it.
fn extremes_and_mean(of_trend: &[Curve]) -> [Curve; 3] {
    [2, 1, 0].map(|number| of_trend[number].clone())
}

/// A complex spectrum is shown as magnitude and phase.
fn is_polar(series: &Series) -> bool {
    series.axes()[0].is_frequency() && series.dtype().is_complex()
}

/// A trace for each column of values in data.txt.
fn traces(series: &Series, ruler: &Ruler) -> Result<Vec<Curve>> {
    let is_polar = is_polar(series);
    let mut traces: Vec<Curve> = text::columns(series)
        .into_iter()
        .skip(1)
        .map(Curve::new)
        .collect();
    for rows in series.stretches() {
        let place = ruler.placer(rows.start);
        for trace in &mut traces {
            trace.gap();
        }
        series.stream(rows, |first, values| {
            for (point, row) in values.chunks_exact(traces.len()).zip(first..) {
                let x = place(row);
                if is_polar && let [re, im] = *point {
                    traces[0].add(x, re.hypot(im));
                    traces[1].add(x, im.atan2(re).to_degrees());
                    continue;
                }
                for (trace, value) in traces.iter_mut().zip(point) {
                    trace.add(x, *value);
                }
            }
        })?;
    }
    Ok(traces)
}

/// Logarithmic if every value is positive and the level spans decades. Noise that only dips near 0 does not count.
fn spacing_in_time(traces: &[Curve]) -> Spacing {
    let buckets = traces.iter().flat_map(Curve::buckets);
    let levels = Extent::covering(buckets.map(|(_, bucket)| bucket.most));
    match traces.iter().all(|trace| trace.extent.least > 0.0) {
        true => levels.spacing(Spacing::Logarithmic, DECADES),
        false => Spacing::Linear,
    }
}

/// A scale that holds all the traces. It is linear if any value is negative, whatever is preferred.
fn fitting(traces: &[Curve], preferred: Spacing, label: String) -> Scale {
    let landmarks = traces
        .iter()
        .flat_map(|Curve { extent, .. }| [extent.least, extent.most, extent.least_positive]);
    let extent = Extent::covering(landmarks);
    Scale::new(extent, extent.spacing(preferred, 1.0), label)
}

pub fn draw_asd(canvas: &mut Canvas, asd: &Asd) -> Result<()> {
    let last = asd.len() - 1;
    let frequencies = Extent::covering([0, last.min(1), last].map(|bin| asd.frequency(bin)));
    let (x, hertz_per_unit) = frequency_scale(frequencies, Spacing::Logarithmic);
    let mut trace = Curve::new("");
    for bins in chunks(0..asd.len(), BATCH) {
        for (density, bin) in asd.densities(bins.clone())?.into_iter().zip(bins) {
            trace.add(x.fraction(asd.frequency(bin) / hertz_per_unit), density);
        }
    }
    let unit = if asd.series.unit().is_empty() {
        "1"
    } else {
        asd.series.unit()
    };
    let traces = [trace];
    let y = fitting(
        &traces,
        Spacing::Logarithmic,
        format!("Amplitude density [{unit}/√Hz]"),
    )
    .with_margin();
    canvas.axes(Panel::WHOLE, &x, &y);
    canvas.traces(Panel::WHOLE, &y, &traces);
    canvas.caption(&asd_caption(asd)?);
    Ok(())
}

fn asd_caption(asd: &Asd) -> Result<String> {
    let count = asd.averages()?;
    let averaging = match asd.segment_seconds() {
        Some(seconds) => format!(
            "mean of {count} FFTs of {} s, Hann window, half overlap",
            significant(seconds)
        ),
        None => format!("mean power of {count} blocks"),
    };
    Ok(match asd.series.span() {
        Some(span) => format!(
            "{} s from GPS {}; {averaging}",
            significant(span.end.since(span.start)),
            span.start.short()
        ),
        None => averaging,
    })
}
