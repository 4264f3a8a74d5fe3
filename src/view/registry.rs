//! The one table of views. Listings, the `views=` option and the help all come from it.
//!
//! A new view is one file in this module and one entry here.

use std::sync::Arc;

use super::spectrum::Asd;
use super::table_files::{self, ColumnViews};
use super::table_text::Style;
use super::{
    Files, audio, h5, npy, plot, psd_xml, sigmf, table_times, text, time_lists, xml, zarr,
};
use gwfs_base::error::{Error, Result};
use gwfs_model::{
    BandSet, ChannelGroup, EntryNames, FixedDirectory, Flag, Node, NodePath, Offered, Series, Table,
};
use gwfs_runtime::Runtime;

/// What the views of several channels are made from.
pub struct GroupViews {
    pub group: Arc<ChannelGroup>,
    /// All the channels as one series, if their points agree.
    pub columns: Option<Arc<Series>>,
    pub path: NodePath,
}

pub struct View {
    /// The name of the view, as `views=` takes it.
    pub name: &'static str,
    /// Makes the files of this view for a series. The path of the series is for files that tell where they came from.
    pub for_series: fn(&Arc<Runtime>, &Arc<Series>, &NodePath) -> Result<Files>,
    pub for_group: fn(&Arc<Runtime>, &GroupViews) -> Files,
    pub for_table: fn(&Arc<Runtime>, &Arc<Table>) -> Files,
    pub for_flag: fn(&Arc<Runtime>, &Arc<Flag>) -> Files,
    /// Makes the view's files for a column, by its number. The names are extensions to that column's.
    pub for_column: fn(&Arc<ColumnViews>, usize) -> Files,
    pub for_bands: fn(&Arc<Runtime>, &Arc<BandSet>) -> Files,
    /// The entries that it lists for a format.
    pub takes_over: Option<Offered>,
    /// Why a series lacks its file of this name, if that needs saying.
    pub objection: fn(&str, &Series) -> Option<Error>,
    /// What help.txt says of its files.
    pub help: &'static [FileHelp],
}

pub struct FileHelp {
    pub name: &'static str,
    pub meaning: &'static str,
    /// What a series or a table needs to have this file. It is empty if nobody would miss the file.
    pub for_series_needs: &'static str,
    pub for_table_needs: &'static str,
}

const fn file_help(name: &'static str, meaning: &'static str) -> FileHelp {
    FileHelp {
        name,
        meaning,
        for_series_needs: "",
        for_table_needs: "",
    }
}

impl FileHelp {
    const fn in_series_with(self, for_series_needs: &'static str) -> Self {
        Self {
            for_series_needs,
            ..self
        }
    }

    const fn in_table_with(self, for_table_needs: &'static str) -> Self {
        Self {
            for_table_needs,
            ..self
        }
    }
}

const NOTHING: View = View {
    name: "",
    for_series: |_, _, _| Ok(Vec::new()),
    for_group: |_, _| Vec::new(),
    for_table: |_, _| Vec::new(),
    for_flag: |_, _| Vec::new(),
    for_column: |_, _| Vec::new(),
    for_bands: |_, _| Vec::new(),
    takes_over: None,
    objection: |_, _| None,
    help: &[],
};

pub const VIEWS: &[View] = &[
    View {
        name: "bin",
        help: &[file_help("data.bin", "the bare values, little-endian")],
        for_series: |_, series, _| {
            Ok(file(
                "data.bin",
                Node::sized(series.byte_len(), series.samples().clone()),
            ))
        },
        ..NOTHING
    },
    View {
        name: "npy",
        help: &[file_help("data.npy", "the values, for numpy").in_series_with("one array")],
        for_series: |_, series, _| Ok(file("data.npy", array(series))),
        for_group: |_, views| file("data.npy", views.columns.as_ref().map(array)),
        for_table: |runtime, table| {
            file(
                "times.npy",
                times(runtime, table).and_then(|times| times.npy(table_times::REAL)),
            )
        },
        for_column: |columns, number| file(".npy", columns.npy(number)),
        ..NOTHING
    },
    View {
        name: "txt",
        help: &[
            file_help(
                "data.txt",
                "a row for each point: its time or frequency, and its values",
            )
            .in_series_with("one array"),
            file_help("times.txt", "the GPS time of each row")
                .in_table_with("a column of peak, end or geocent times"),
        ],
        for_series: |_, series, _| Ok(file("data.txt", text::file(series))),
        for_group: |_, views| file("data.txt", views.columns.as_ref().map(text::file)),
        for_table: |runtime, table| {
            file(
                "times.txt",
                times(runtime, table).map(|times| times.text(table_times::TEXT)),
            )
        },
        for_column: |columns, number| file(".txt", columns.text(number)),
        ..NOTHING
    },
    View {
        name: "tsv",
        help: &[file_help(
            "data.tsv",
            "the exact values, with a header row and tabs",
        )],
        takes_over: Some(Offered::Tsv),
        for_table: |runtime, table| {
            file("data.tsv", table_files::whole(runtime, table, Style::Tsv))
        },
        ..NOTHING
    },
    View {
        name: "csv",
        help: &[file_help("spreadsheet.csv", "the table as CSV")],
        for_table: |runtime, table| {
            file(
                "spreadsheet.csv",
                table_files::whole(runtime, table, Style::Csv),
            )
        },
        ..NOTHING
    },
    View {
        name: "native",
        takes_over: Some(Offered::NativeFile),
        for_series: native,
        for_group: |_, views| native_of_group(&views.group.channels, &views.path),
        ..NOTHING
    },
    View {
        name: "zarr",
        help: &[file_help("data.zarr", "the values, for Zarr and Dask")],
        for_series: |_, series, _| Ok(file("data.zarr", zarr::directory(series))),
        ..NOTHING
    },
    View {
        name: "plot",
        help: &[file_help("plot.png", "a plot")
            .in_series_with("one or two axes of times or frequencies")
            .in_table_with("times, and a column snr or amplitude")],
        for_series: |runtime, series, _| Ok(file("plot.png", plot::overview(runtime, series))),
        for_group: |runtime, views| file("plot.png", plot::stack(runtime, &views.group)),
        for_table: |runtime, table| file("plot.png", plot::triggers(runtime, table)),
        for_bands: |runtime, bands| file("bandpass.png", plot::bandpass(runtime, bands)),
        ..NOTHING
    },
    View {
        name: "spectrogram",
        help: &[
            file_help("spectrogram.png", "power against time and frequency")
                .in_series_with("SFTs, or a long enough run of evenly spaced samples"),
        ],
        for_series: |runtime, series, _| {
            Ok(file("spectrogram.png", plot::spectrogram(runtime, series)))
        },
        for_bands: |runtime, bands| file("waterfall.png", plot::waterfall(runtime, bands)),
        ..NOTHING
    },
    View {
        name: "asd",
        help: &[file_help(
            "asd.txt",
            "the amplitude spectral density; asd.png draws it",
        )
        .in_series_with("SFTs, or a long enough run of evenly spaced samples")],
        for_series: |runtime, series, _| quick_look(series, || asd(runtime, series)),
        ..NOTHING
    },
    View {
        name: "audio",
        help: &[file_help("audio.wav", "the samples as sound")
            .in_series_with("a real time series with a whole rate of 256 Hz or more")],
        for_series: |_, series, _| quick_look(series, || file("audio.wav", audio::file(series))),
        ..NOTHING
    },
    View {
        name: "filterbank",
        help: &[file_help("filterbank", "spectra as .fil and .h5 files")],
        takes_over: Some(Offered::Filterbanks),
        for_series: products,
        ..NOTHING
    },
    View {
        name: "h5",
        help: &[
            file_help("data.h5", "the values and their axes, for gwpy and Octave")
                .in_series_with("one run of samples"),
        ],
        for_series: |_, series, path| {
            Ok(file(h5::NAME, h5::file(std::slice::from_ref(series), path)))
        },
        for_group: |_, views| file(h5::NAME, h5::file(&views.group.channels, &views.path)),
        objection: |name, series| (name == h5::NAME).then(|| h5::objection(series))?,
        ..NOTHING
    },
    View {
        name: "sigmf",
        help: &[file_help(
            "data.sigmf-meta",
            "a SigMF recording, with data.sigmf-data",
        )],
        for_series: |_, series, _| Ok(sigmf::files(series)),
        ..NOTHING
    },
    View {
        name: "spans",
        help: &[file_help(
            "spans.txt",
            "the start and the end of each run of samples",
        )],
        takes_over: Some(Offered::Spans),
        for_series: |_, series, _| Ok(file("spans.txt", time_lists::spans(series))),
        for_group: |_, views| file("spans.txt", time_lists::shared_spans(&views.group)),
        ..NOTHING
    },
    View {
        name: "timestamps",
        help: &[file_help(
            "timestamps.txt",
            "the start of each SFT, for lalpulsar",
        )],
        takes_over: Some(Offered::Timestamps),
        for_series: |_, series, _| Ok(file("timestamps.txt", time_lists::timestamps(series))),
        ..NOTHING
    },
    View {
        name: "xml",
        help: &[
            file_help("psd.xml", "the noise curve as a LIGO_LW document"),
            file_help("data.xml", "the table as a LIGO_LW document"),
        ],
        for_series: |_, series, _| Ok(file("psd.xml", psd_xml::file(std::slice::from_ref(series)))),
        for_group: |_, views| file("psd.xml", psd_xml::file(&views.group.channels)),
        for_table: |runtime, table| file("data.xml", xml::of_table(runtime, table)),
        for_flag: |runtime, flag| file("data.xml", xml::of_flag(runtime, flag)),
        ..NOTHING
    },
];

impl View {
    /// A view that the options leave out of listings still resolves by name.
    pub fn add_to(&self, entries: &mut FixedDirectory, runtime: &Runtime, files: Files) {
        for (name, node) in files {
            entries.add_listed_if(runtime.settings.is_listed(self.name), &name, node);
        }
    }
}

/// The names of all views, for messages and the help.
pub fn view_names() -> String {
    VIEWS
        .iter()
        .map(|view| view.name)
        .collect::<Vec<_>>()
        .join(", ")
}

fn file(name: &str, node: impl Into<Option<Node>>) -> Files {
    node.into()
        .map(|node| (name.to_owned(), node))
        .into_iter()
        .collect()
}

fn array(series: &Arc<Series>) -> Node {
    npy::file(series.dtype(), &series.shape(), series.samples().clone())
}

fn times(runtime: &Arc<Runtime>, table: &Arc<Table>) -> Option<Arc<ColumnViews>> {
    Some(ColumnViews::new(runtime, &table_times::as_table(table)?))
}

fn quick_look(series: &Series, files: impl FnOnce() -> Files) -> Result<Files> {
    Ok(if series.has_quick_looks() {
        files()
    } else {
        Vec::new()
    })
}

fn asd(runtime: &Arc<Runtime>, series: &Arc<Series>) -> Files {
    let Some(asd) = Asd::new(runtime, series) else {
        return Vec::new();
    };
    vec![
        ("asd.txt".into(), asd.text()),
        ("asd.png".into(), plot::asd(runtime, asd)),
    ]
}

fn native(_runtime: &Arc<Runtime>, series: &Arc<Series>, path: &NodePath) -> Result<Files> {
    let Some(format) = series.native() else {
        return Ok(Vec::new());
    };
    Ok(named_by_source(format.native_file(series, path)?))
}

fn native_of_group(channels: &[Series], path: &NodePath) -> Files {
    let format = channels[0].native();
    named_by_source(format.and_then(|format| format.file_of_channels(channels, path)))
}

/// The name is made from text in the source, and so has to be made safe.
fn named_by_source(native: Option<(String, Node)>) -> Files {
    let safe = |(name, node): (String, Node)| (EntryNames::default().push(&name).into(), node);
    native.into_iter().map(safe).collect()
}

fn products(_runtime: &Arc<Runtime>, series: &Arc<Series>, _path: &NodePath) -> Result<Files> {
    Ok(file(
        "filterbank",
        series
            .native()
            .as_ref()
            .and_then(|format| format.products(series)),
    ))
}
