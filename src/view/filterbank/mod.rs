//! filterbank/: SIGPROC files with rawspec's conventions, for any FFT length F and any count I of spectra summed.

mod sigproc;
mod spectra;

use std::sync::{Arc, OnceLock};

use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::model::{Folder, Node, Series, SeriesKind, Tuning, Voltages, object};
use crate::runtime::{Runtime, unique_id};
use crate::slice;
use spectra::Spectra;

/// rawspec's products.
const USUAL: [(u64, u64); 3] = [(1 << 20, 51), (8, 128), (1024, 3072)];

fn tuning(series: &Series) -> Option<&Tuning> {
    let SeriesKind::Voltages(tuning) = &series.kind else { return None };
    (tuning.complex && tuning.band.is_some() && !series.dtype.is_complex() && series.sampled()?.len() > 0)
        .then_some(tuning)
}

pub fn of_channel(series: &Arc<Series>) -> Option<Node> {
    let series = tuning(series).map(|_| series.clone())?;
    Some(Node::Voltages(Voltages { count: 1, channel: Arc::new(move |_| Ok((*series).clone())) }))
}

pub fn directory(runtime: &Arc<Runtime>, voltages: &Voltages) -> Result<Folder> {
    let first = slice::padded(&(voltages.channel)(0)?)?;
    let rows = first.points();
    let mut info = object!(
        "names": "f<F>-i<I>.fil, for any FFT length F and any count I of spectra summed",
        "coarse_channels": voltages.count,
        "samples": rows,
        "samples_filled_with_zeros": first.filled_rows.iter().map(|rows| rows.end - rows.start).sum::<u64>(),
        "input_divided_by": tuning(&first).map(|tuning| tuning.full_scale),
    );
    let doubts = tuning(&first).map_or(Vec::new(), |tuning| sigproc::doubts(&tuning.observation));
    if !doubts.is_empty() {
        info.insert("assumptions".into(), doubts.into());
    }
    let mut folder = Folder::default();
    folder.add("info.json", Node::json(move || Ok(info.clone())));
    // One product that is about square always fits.
    let len = 1 << (rows.max(1).ilog2() / 2).min(10);
    let mut listed: Vec<(u64, u64)> = USUAL.into_iter().chain([(len, (rows / len / 256).max(1))]).collect();
    listed.dedup();
    let (runtime, voltages) = (runtime.clone(), voltages.clone());
    let open = move |name: &str| {
        let (len, summed) = parse(name).ok_or_else(|| malformed(name))?;
        file(&runtime, &voltages, &first, len, summed)
            .map_err(|cause| Error::no_data(format_args!("{name}: {cause}")))
    };
    for name in listed.into_iter().map(|(len, summed)| format!("f{len}-i{summed}.fil")) {
        open(&name).into_iter().for_each(|node| folder.add(&name, node));
    }
    folder.resolve_with(open);
    Ok(folder)
}

fn malformed(name: &str) -> Error {
    if !name.ends_with(".fil") {
        return Error::not_found(name);
    }
    let form = "f<F>-i<I>.fil, with F and I from 1 on and no leading zeros";
    Error::new(crate::base::error::ErrorKind::NotFound, format_args!("{name}: a filterbank is named {form}"))
}

fn parse(name: &str) -> Option<(u64, u64)> {
    let (len, summed) = name.strip_prefix('f')?.strip_suffix(".fil")?.split_once("-i")?;
    let number =
        |text: &str| text.parse().ok().filter(|number: &u64| *number > 0 && number.to_string() == text);
    number(len).zip(number(summed))
}

fn file(
    runtime: &Arc<Runtime>,
    voltages: &Voltages,
    first: &Series,
    len: u64,
    summed: u64,
) -> std::result::Result<Node, String> {
    let unusable = "the channels have no time or frequency axis";
    let (tuning, axis) = tuning(first).zip(first.sampled()).ok_or(unusable)?;
    let (centre, width) = tuning.band.ok_or(unusable)?;
    let (spectra, channels) = (axis.len() / len / summed, len.saturating_mul(voltages.count as u64));
    if len > limits::FILTERBANK_FFT || channels > i32::MAX as u64 {
        return Err("the limits are an FFT length of 2^22, and 2^31 fine channels".into());
    }
    if spectra == 0 {
        return Err(format!("{} samples are too few for one spectrum", axis.len()));
    }
    let header = sigproc::Header {
        observation: &tuning.observation,
        first_frequency: centre - (len / 2) as f64 * width / len as f64,
        frequency_step: width / len as f64,
        channels,
        start: axis.step.time(axis.runs[0].start),
        seconds_per_spectrum: axis.step.seconds() * (len * summed) as f64,
    };
    let body = Spectra {
        runtime: runtime.clone(),
        voltages: voltages.clone(),
        tuning: tuning.clone(),
        fft_len: len,
        summed,
        cells: spectra * voltages.count as u64,
        plan: OnceLock::new(),
        id: unique_id(),
    };
    Ok(Node::with_header(header.encode(), 4 * spectra * channels, Arc::new(body)))
}
