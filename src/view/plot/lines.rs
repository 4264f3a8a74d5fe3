//! Pictures of one-dimensional series: envelopes, spectra, magnitude and phase.

use super::canvas::{Canvas, Panel};
use super::ruler::{Ruler, frequency_scale, with_unit};
use super::scale::{Extent, Scale};
use super::trace::Trace;
use crate::base::error::Result;
use crate::base::parallel::steps;
use crate::model::{Series, SeriesKind};
use crate::view::spectrum::Asd;
use crate::view::text;

pub fn draw(canvas: &mut Canvas, series: &Series) -> Result<()> {
    let ruler = Ruler::new(&series.axes[0], false)?;
    let is_spectrum = series.axes[0].is_frequency();
    let polar = is_spectrum && series.dtype.is_complex();
    let mut traces: Vec<Trace> = text::columns(series).into_iter().skip(1).map(Trace::new).collect();
    for rows in series.stretches() {
        let place = ruler.placer(rows.start);
        traces.iter_mut().for_each(Trace::gap);
        series.stream(rows, |first, values| {
            for (point, row) in values.chunks_exact(traces.len()).zip(first..) {
                let x = place(row);
                if let ([magnitude, phase], [re, im], true) = (&mut traces[..], point, polar) {
                    magnitude.add(x, re.hypot(*im));
                    phase.add(x, im.atan2(*re).to_degrees());
                } else {
                    traces.iter_mut().zip(point).for_each(|(trace, value)| trace.add(x, *value));
                }
            }
        })?;
    }
    let mut panel = |panel, y: Scale, traces: &[Trace]| {
        let y = y.with_margin();
        canvas.axes(panel, &ruler.scale, &y);
        canvas.traces(panel, &y, traces);
    };
    let label = with_unit(if polar { "Magnitude" } else { "Value" }, &series.unit);
    match series.kind {
        SeriesKind::Coherence => {
            panel(Panel::WHOLE, Scale::linear(0.0, traces[0].extent.most.max(1.0), "Coherence"), &traces)
        }
        // The phase of noise is only a wall of ink.
        SeriesKind::FourierBins { .. } => {
            panel(Panel::WHOLE, fitting(&traces[..1], true, label), &traces[..1])
        }
        _ if polar => {
            panel(Panel::UPPER, fitting(&traces[..1], true, label), &traces[..1]);
            panel(Panel::LOWER, Scale::linear(-180.0, 180.0, "Phase [deg]"), &traces[1..2]);
        }
        _ => panel(Panel::WHOLE, fitting(&traces, is_spectrum, label), &traces),
    }
    Ok(())
}

fn fitting(traces: &[Trace], may_be_log: bool, label: String) -> Scale {
    let extent = Extent::of(
        traces.iter().flat_map(|Trace { extent, .. }| [extent.least, extent.most, extent.least_positive]),
    );
    Scale::new(extent, may_be_log && extent.suits_log(1.0), label)
}

pub fn draw_asd(canvas: &mut Canvas, asd: &Asd) -> Result<()> {
    let (x, unit) = frequency_scale(
        Extent::of([0, 1, asd.len() - 1].map(|bin| asd.frequency(bin.min(asd.len() - 1)))),
        true,
    );
    let mut trace = Trace::new("");
    for bins in steps(0..asd.len(), 1 << 17) {
        asd.densities(bins.clone())?
            .into_iter()
            .zip(bins)
            .for_each(|(density, bin)| trace.add(x.fraction(asd.frequency(bin) / unit), density));
    }
    let of = Some(asd.series.unit.as_str()).filter(|unit| !unit.is_empty()).unwrap_or("1");
    let traces = [trace];
    let y = fitting(&traces, true, format!("Amplitude density [{of}/√Hz]")).with_margin();
    canvas.axes(Panel::WHOLE, &x, &y);
    canvas.traces(Panel::WHOLE, &y, &traces);
    Ok(())
}
