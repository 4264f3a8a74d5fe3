//! The pictures. They are drawn on first read; their size is known before.

mod canvas;
mod lines;
mod loud_samples;
mod maps;
mod palette;
mod q_scan;
mod radio;
mod ruler;
mod scale;
mod scan_input;
mod scan_noise;
mod spectrogram;
mod trace;
mod triggers;

use std::sync::{Arc, LazyLock};

pub use canvas::shortened;
use canvas::{Canvas, HEIGHT, Panel, WIDTH};
use hashbrown::HashMap;
use palette::IndexedPicture;
use parking_lot::Mutex;

use super::spectrum::{Asd, SHORTEST};
use gwfs_base::error::Result;
use gwfs_base::ids::unique_id;
use gwfs_dsp::Signal;
use gwfs_memory::{BlockKey, MemoryNeed};
use gwfs_model::{Axis, BandSet, ChannelGroup, Content, Node, Series, SeriesKind, Table};
use gwfs_runtime::Runtime;

/// The pixels, the file, and a map or some traces that they are drawn from.
const DRAWING_BYTES: u64 = 12 * pixel_bytes(HEIGHT) as u64;
/// A taller picture than that of so many channels is of no use on a screen.
const MOST_PANELS: usize = 64;

const fn pixel_bytes(height: u32) -> usize {
    (WIDTH * height * 3) as usize
}

/// The size of any picture of this height.
fn png_bytes(height: u32) -> u64 {
    static BY_HEIGHT: LazyLock<Mutex<HashMap<u32, u64>>> = LazyLock::new(Mutex::default);
    let measure = || encode(&vec![0; pixel_bytes(height)], height).len() as u64;
    *BY_HEIGHT.lock().entry(height).or_insert_with(measure)
}

/// Several channels above each other, on one axis.
pub fn stack(runtime: &Arc<Runtime>, group: &Arc<ChannelGroup>) -> Option<Node> {
    let count = group.channels.len().min(MOST_PANELS);
    if !group.channels[..count].iter().all(Series::has_quick_looks) {
        return None;
    }
    let (panels, height) = Panel::stack(count);
    let title = match count == group.channels.len() {
        true => group.name(),
        false => format!("{}, of which these are the first {count}", group.name()),
    };
    let shown = group.clone();
    Some(Node::file(Picture {
        runtime: runtime.clone(),
        title,
        draw: move |canvas: &mut Canvas| {
            lines::draw_stack(canvas, &shown.channels[..count], &panels)
        },
        height,
        need: MemoryNeed::Computing(
            DRAWING_BYTES.max(3 * pixel_bytes(height) as u64) + group.working_bytes(),
        ),
        id: unique_id(),
    }))
}

pub fn overview(runtime: &Arc<Runtime>, series: &Arc<Series>) -> Option<Node> {
    let shown = series.clone();
    if let (SeriesKind::Baseband(baseband), [_]) = (series.kind().clone(), series.axes()) {
        let shared = runtime.clone();
        return Some(picture(
            runtime,
            series.title(),
            series.working_bytes(),
            move |canvas| radio::draw_power(canvas, &shared, &shown, baseband),
        ));
    }
    if !series.has_quick_looks() {
        return None;
    }
    if let SeriesKind::Histogram { edges } = series.kind().clone() {
        return Some(picture(
            runtime,
            series.name().to_owned(),
            0,
            move |canvas| maps::draw_histogram(canvas, &shown, &edges),
        ));
    }
    let draw = match series.axes() {
        [_] => lines::draw,
        [Axis::Index(_), Axis::Index(_)] => return None,
        [_, _] => maps::draw,
        _ => return None,
    };
    Some(picture(
        runtime,
        series.title(),
        series.working_bytes(),
        move |canvas| draw(canvas, &shown),
    ))
}

pub fn spectrogram(runtime: &Arc<Runtime>, series: &Arc<Series>) -> Option<Node> {
    let is_transformed =
        matches!(series.kind(), SeriesKind::FourierBins { .. }) && series.axes().len() == 2;
    if !is_transformed && Signal::from_series(series)?.longest() < SHORTEST {
        return None;
    }
    let (shared, series) = (runtime.clone(), series.clone());
    if matches!(series.kind(), SeriesKind::Baseband(_)) {
        return Some(picture(
            runtime,
            series.title(),
            radio::BAND_BYTES + series.working_bytes(),
            move |canvas| radio::draw_spectrogram(canvas, &shared, &series),
        ));
    }
    series.has_quick_looks().then(|| {
        let shown = series.clone();
        let draw = move |canvas: &mut Canvas| spectrogram::draw(canvas, &shared, &shown);
        let bytes = spectrogram::working_bytes(&series);
        scan_input::reaching_around(&series, picture(runtime, series.title(), bytes, draw))
    })
}

pub fn bandpass(runtime: &Arc<Runtime>, bands: &Arc<BandSet>) -> Node {
    let (shared, bands) = (runtime.clone(), bands.clone());
    picture(
        runtime,
        bands.title.clone(),
        radio::BAND_BYTES,
        move |canvas| radio::draw_bandpass(canvas, &shared, &bands),
    )
}

pub fn waterfall(runtime: &Arc<Runtime>, bands: &Arc<BandSet>) -> Node {
    let (shared, bands) = (runtime.clone(), bands.clone());
    picture(
        runtime,
        bands.title.clone(),
        radio::BAND_BYTES,
        move |canvas| radio::draw_waterfall(canvas, &shared, &bands),
    )
}

pub fn triggers(runtime: &Arc<Runtime>, table: &Arc<Table>) -> Option<Node> {
    let triggers = triggers::Triggers::new(runtime, table)?;
    Some(picture(
        runtime,
        table.title(),
        Table::WORK_BYTES,
        move |canvas| triggers.draw(canvas),
    ))
}

pub fn asd(runtime: &Arc<Runtime>, asd: Asd) -> Node {
    picture(
        runtime,
        asd.series.title(),
        asd.working_bytes(),
        move |canvas| lines::draw_asd(canvas, &asd),
    )
}

/// `working_bytes` is what `draw` needs besides the drawing itself.
fn picture(
    runtime: &Arc<Runtime>,
    title: String,
    working_bytes: u64,
    draw: impl Fn(&mut Canvas) -> Result<()> + Send + Sync + 'static,
) -> Node {
    Node::file(Picture {
        runtime: runtime.clone(),
        title,
        draw,
        height: HEIGHT,
        need: MemoryNeed::Computing(DRAWING_BYTES + working_bytes),
        id: unique_id(),
    })
}

/// Stored deflate blocks make the size independent of the pixels.
fn encode(pixels: &[u8], height: u32) -> Vec<u8> {
    let IndexedPicture { palette, entries } = IndexedPicture::new(pixels);
    let mut bytes = Vec::with_capacity(entries.len() + entries.len() / 128);
    let mut encoder = png::Encoder::new(&mut bytes, WIDTH, height);
    encoder.set_color(png::ColorType::Indexed);
    encoder.set_palette(palette);
    encoder.set_compression(png::Compression::NoCompression);
    let written = encoder.write_header().and_then(|mut writer| {
        writer
            .write_image_data(&entries)
            .and_then(|()| writer.finish())
    });
    written.expect("the pixels fit the header, and memory takes any write");
    bytes
}

struct Picture<F> {
    runtime: Arc<Runtime>,
    title: String,
    draw: F,
    height: u32,
    need: MemoryNeed,
    id: u64,
}

impl<F: Fn(&mut Canvas) -> Result<()> + Send + Sync> Content for Picture<F> {
    fn len(&self) -> Result<u64> {
        Ok(png_bytes(self.height))
    }

    fn known_len(&self) -> Option<u64> {
        Some(png_bytes(self.height))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let block = self
            .runtime
            .memory
            .block(BlockKey::new(self.id, 0), self.need, || {
                let mut pixels = vec![0; pixel_bytes(self.height)];
                (self.draw)(&mut Canvas::new(&mut pixels, &self.title))?;
                Ok(encode(&pixels, self.height).into())
            })?;
        out.copy_from_slice(&block[offset as usize..][..out.len()]);
        Ok(())
    }
}
