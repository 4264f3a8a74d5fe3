//! psd.xml: the squares of what `asd=` gives, as the frequency series that `lal.series.read_psd_xmldoc` reads.
//!
//! Its rows have one width, so its size is known before the spectrum is.

use std::sync::Arc;

use super::table_text::xml_text;
use super::text::{put_row, write_real};
use super::xml::PROLOGUE;
use gwfs_model::{
    Axis, ConcatenatedSamples, Dtype, Grid, Node, PER_ROOT_HERTZ, Samples, Series, SeriesKind,
    SizedBytes, computed, read_f64s,
};

/// The units that LAL can parse, in lower case, each with LAL's unit for its power density.
const UNITS: [(&str, &str); 6] = [
    ("1", "s"),
    ("strain", "s strain^2"),
    ("m", "m^2 s"),
    ("count", "s count^2"),
    ("counts", "s count^2"),
    ("ct", "s count^2"),
];

/// The file psd.xml. None unless every channel is a result of `asd=`.
pub fn file(channels: &[Series]) -> Option<Node> {
    let grids: Vec<&Grid> = channels.iter().map(frequencies).collect::<Option<_>>()?;
    let mut document = ConcatenatedSamples::default();
    document.push_bytes(format!("{PROLOGUE}<LIGO_LW Name=\"psd\">\n").into());
    for ((channel, grid), instrument) in channels.iter().zip(grids).zip(instruments(channels)) {
        document.push_bytes(start_of_series(channel, grid).into());
        document.push(rows(channel, grid), grid.len * row_width());
        document.push_bytes(end_of_series(instrument).into());
    }
    document.push_bytes("</LIGO_LW>\n".into());
    Some(Node::file(SizedBytes::from(document)))
}

fn frequencies(series: &Series) -> Option<&Grid> {
    match (series.kind(), series.axes()) {
        (SeriesKind::AmplitudeDensity, [Axis::Grid(grid)]) => Some(grid),
        _ => None,
    }
}

/// The keys under which LAL gives the series: the detectors, such as `H1`, unless two channels are of one detector.
fn instruments(channels: &[Series]) -> Vec<&str> {
    let names = Vec::from_iter(channels.iter().map(Series::name));
    let prefixes = names
        .iter()
        .map(|name| name.split_once(':').map_or(*name, |(detector, _)| detector));
    let detectors = Vec::from_iter(prefixes);
    let distinct = hashbrown::HashSet::<_>::from_iter(&detectors).len();
    if distinct == names.len() {
        detectors
    } else {
        names
    }
}

fn start_of_series(series: &Series, grid: &Grid) -> String {
    let amplitude_unit = series.unit().trim_end_matches(PER_ROOT_HERTZ);
    // LAL refuses a document with a unit that it does not know, so only the comment can tell of such a one.
    let known = UNITS
        .iter()
        .find(|(own, _)| own.eq_ignore_ascii_case(amplitude_unit));
    let unit = known.map_or("", |(_, unit)| unit);
    let comment = xml_text(&format!(
        "{}, squared: {amplitude_unit}^2 / Hz",
        series.title()
    ));
    let epoch = series.epoch().expect("a spectrum starts with its input");
    let (first, step, len) = (grid.value(0), grid.step, grid.len);
    format!(
        "\t<LIGO_LW Name=\"REAL8FrequencySeries\">\n\
         \t\t<Comment>{comment}</Comment>\n\
         \t\t<Time Type=\"GPS\" Name=\"epoch\">{epoch}</Time>\n\
         \t\t<Param Name=\"f0:param\" Type=\"real_8\" Unit=\"s^-1\">{first}</Param>\n\
         \t\t<Array Type=\"real_8\" Name=\"psd:array\" Unit=\"{unit}\">\n\
         \t\t\t<Dim Name=\"Frequency\" Unit=\"s^-1\" Start=\"{first}\" Scale=\"{step}\">{len}</Dim>\n\
         \t\t\t<Dim Name=\"Frequency,Real\">2</Dim>\n\
         \t\t\t<Stream Type=\"Local\" Delimiter=\" \">\n"
    )
}

fn end_of_series(instrument: &str) -> String {
    format!(
        "\t\t\t</Stream>\n\
         \t\t</Array>\n\
         \t\t<Param Name=\"instrument:param\" Type=\"lstring\">{}</Param>\n\
         \t</LIGO_LW>\n",
        xml_text(instrument)
    )
}

/// Two numbers, each with a space after it, and a line feed.
fn row_width() -> u64 {
    2 * (Dtype::F64.text_width() as u64 + 1) + 1
}

/// A row for each frequency. As in LAL's own files, its first number counts from the first frequency.
fn rows(series: &Series, grid: &Grid) -> Arc<dyn Samples> {
    let (amplitudes, step) = (series.samples().clone(), grid.step);
    computed(row_width(), move |first, out| {
        let numbers = first..first + out.len() as u64 / row_width();
        let values = read_f64s(&*amplitudes, Dtype::F64, numbers.clone())?;
        let mut line = Vec::new();
        for ((row, number), amplitude) in out
            .chunks_exact_mut(row_width() as usize)
            .zip(numbers)
            .zip(values)
        {
            line.clear();
            for value in [number as f64 * step, amplitude * amplitude] {
                write_real(value, &mut line);
                line.push(b' ');
            }
            put_row(row, &line);
        }
        Ok(())
    })
}
