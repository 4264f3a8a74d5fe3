//! What a scan says of itself in words and rows: help.txt, channels.tsv, and its row of datasets.tsv.

use super::scan::Scan;
use gwfs_base::error::Result;
use gwfs_base::text::printable;
use gwfs_dataset::DatasetSummary;
use gwfs_model::{SkyBand, Span};
use gwfs_slice::{Name, Slice};

const FILES: &str = "\
  header.json    what gwfs makes of the header; header.txt has its cards
  channels/      the voltages of each coarse channel; channels.tsv has their frequencies
";
const LEVELS: &str = "  levels.tsv     the rms and the clipped fraction of each polarisation\n";
const SPECTRA: &str = "\
  filterbank/    spectra as .fil and .h5; any f<LENGTH>-i<SUMMED>.fil can be named there
  bandpass.png   the mean spectrum; waterfall.png shows it over time
";
const NATIVE: &str = "  *.raw          these times and channels alone, as a RAW file\n";

/// The band from its lower edge to its upper, in hertz.
fn edges(band: SkyBand) -> std::ops::Range<f64> {
    band.centre - band.width.abs() / 2.0..band.centre + band.width.abs() / 2.0
}

pub fn summary(scan: &Scan) -> Result<DatasetSummary> {
    let mut summary = DatasetSummary {
        band: scan.whole_band().map(edges),
        source: scan.model().cards.text("SRC_NAME"),
        ..DatasetSummary::default()
    };
    for example in scan.examples()? {
        summary.times.extend(example.recorded_times().spans());
    }
    Ok(summary)
}

pub fn channels_tsv(scan: &Scan) -> Result<Vec<u8>> {
    let mut text = String::from("name\tantenna\tcentre_frequency\tbandwidth\n");
    for antenna in 0..scan.antenna_count() {
        for position in scan.recorded_positions() {
            text += &format!("{}\t{antenna}\t", scan.channel_name(antenna, position));
            text += &match scan.band_at(position) {
                Some(band) => format!("{}\t{}\n", band.centre, band.width),
                None => "\t\n".into(),
            };
        }
    }
    Ok(text.into_bytes())
}

/// `no_native_file` is why the scan has no RAW file of its own, if it has none.
pub fn help_txt(scan: &Scan, is_whole: bool, no_native_file: Option<&str>) -> Result<Vec<u8>> {
    let channels = scan.recorded_count() * scan.antenna_count();
    let mut text = format!(
        "{} has {channels} coarse channels of voltages",
        printable(&scan.name)
    );
    if let Some(Span { start, end }) = scan.span()? {
        text += &format!(", from GPS {} to {}", start.short(), end.short());
    }
    text += &format!(".\n\n  {FILES}");
    if is_whole {
        text += LEVELS;
    }
    let model = scan.model();
    let has_spectra = model.is_on_sky() && model.shape().complex;
    if has_spectra {
        text += &format!("  {SPECTRA}");
    }
    match no_native_file {
        Some(cause) => text += &format!("Not here:\n  *.raw          {cause}\n"),
        None => text += NATIVE,
    }
    if !has_spectra {
        text += "There is no filterbank/, which needs complex samples and a header with times and frequencies.\n";
    }
    text += "\nA slice of time or frequency is a directory that is not listed: just name it. They nest.\n";
    for name in example_slices(scan)? {
        text += &format!("  {name}/header.json\n");
    }
    text += "`gwfs help paths` explains every form. If a path fails, @info/errors.txt at the top tells why.\n";
    Ok(text.into_bytes())
}

/// The names of the first block's time and of the first channel's band, as far as the scan takes them.
fn example_slices(scan: &Scan) -> Result<Vec<String>> {
    let mut names = Vec::new();
    if let Some(Span { start, end }) = scan.span()? {
        let block_end = start.plus(scan.block_seconds());
        names.push(Slice::name_for(&(start..block_end.min(end)), false));
    }
    if let Some(band) = scan.band_at(scan.shares[0].positions.start) {
        let hertz = edges(band);
        names.push(format!(
            "{}..{}MHz",
            hertz.start.ceil() / 1e6,
            hertz.end.floor() / 1e6
        ));
    }
    // Taking a slice reads nothing, so a refusal can only mean that the example does not suit.
    names.retain(|name| {
        let slice = Name::parse(name).ok().and_then(|parsed| parsed.slice());
        slice.is_some_and(|slice| scan.sliced(&slice).is_ok())
    });
    Ok(names)
}
