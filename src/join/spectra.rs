//! Joining series of spectra: in time, and adjacent bands in frequency.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Members, Span, dataset};
use crate::base::error::{Error, Problems, Result};
use crate::base::parallel;
use crate::memory::Charge;
use crate::model::{
    Axis, Folder, GpsTime, Grid, NativeFormat, Node, PiecewiseSeries, RowTimes, Samples, Series, TryOnce,
    for_spans, for_strides, object,
};

/// What is kept of one file's series.
struct Part {
    /// Its number among the distinct kinds of series.
    kind: usize,
    samples: Arc<dyn Samples>,
    stamps: RowTimes,
    grid: Grid,
    origin: Option<Arc<dyn NativeFormat>>,
}

/// A band over time: each row names the part and the row that it comes from.
struct Band {
    bins: std::ops::Range<i64>,
    times: Vec<GpsTime>,
    rows: Vec<(u32, u32)>,
}

struct Survey {
    spans: Vec<Option<Span>>,
    channels: Node,
}

pub fn join_spectra(members: &Arc<dyn Members>) -> Result<Node> {
    let all = members.clone();
    let survey = Arc::new(TryOnce::new(move || survey(&*all)));
    let surveyed = survey.clone();
    let mut folder = dataset(members, move |member| Ok(surveyed.get()?.spans[member].clone()));
    folder.add("channels", Node::lazy(move || Ok(survey.get()?.channels.clone())));
    Ok(folder.into())
}

fn survey(members: &dyn Members) -> Result<Survey> {
    let kinds = Mutex::new(Vec::<Series>::new());
    let read = |member: usize| -> Result<(Option<Part>, bool)> {
        let file = members.open(member)?;
        let (channels, damaged) = (file.child("channels")?, file.child("errors.txt").is_ok());
        let Some(name) = channels.names()?.pop() else { return Ok((None, damaged)) };
        let Node::Series(series) = channels.child(&name)?.open()? else { return Ok((None, true)) };
        let [Axis::Stamps(stamps), Axis::Grid(grid)] = &series.axes[..] else { return Ok((None, true)) };
        let mut kinds = kinds.lock();
        let kind = kinds
            .iter()
            .position(|kind| (&kind.name, &kind.info) == (&series.name, &series.info))
            .unwrap_or(kinds.len());
        if kind == kinds.len() {
            kinds.push((*series).clone());
        }
        Ok((
            Some(Part {
                kind,
                samples: series.samples.clone(),
                stamps: stamps.clone(),
                grid: grid.clone(),
                origin: series.origin.clone(),
            }),
            damaged,
        ))
    };
    let (mut parts, mut spans, mut problems) = (Vec::new(), Vec::new(), Problems::default());
    for (member, result) in
        parallel::map(0..members.len(), |member| Ok(read(member)))?.into_iter().enumerate()
    {
        let (part, damaged) = result.unwrap_or_else(|error| {
            problems.push(error);
            (None, false)
        });
        if damaged {
            problems.push(Error::damaged(format_args!(
                "{}: only what is whole is joined; see its errors.txt",
                members.path(member)
            )));
        }
        let times = part.as_ref().and_then(|Part { stamps, .. }| {
            Some(*stamps.times.first()?..stamps.times.last()?.plus_nanos(stamps.span))
        });
        spans.push(times);
        parts.extend(part);
    }
    let (kinds, parts) = (kinds.into_inner(), Arc::new(parts));
    // Threads found the kinds in any order; names must follow the order of the paths.
    let mut order: Vec<usize> = (0..kinds.len()).collect();
    order.sort_by_cached_key(|kind| parts.iter().position(|part| part.kind == *kind));
    let mut channels = Folder::default();
    for kind in order {
        let mut joined: Vec<Series> = adjacent(bands(&parts, kind))
            .into_iter()
            .map(|bands| series(members, &kinds[kind], &parts, bands))
            .collect();
        let node = if joined.len() == 1 {
            let mut series = joined.swap_remove(0);
            series
                .extras
                .extend((!problems.is_empty()).then(|| ("errors.txt", Folder::errors_txt(&problems))));
            series.into()
        } else {
            Node::Piecewise(Arc::new(PiecewiseSeries {
                info: object!("name": kinds[kind].name),
                parts: joined,
                problems: problems.clone(),
            }))
        };
        channels.add(&kinds[kind].name, node);
    }
    if channels.is_empty() {
        channels.add_problems(&problems);
    }
    Ok(Survey { spans, channels: channels.into() })
}

/// The parts of one kind, joined in time for each band. Of rows with the same time, the first in path order wins.
fn bands(parts: &[Part], kind: usize) -> Vec<Band> {
    let mut bands: BTreeMap<(i64, i64), BTreeMap<GpsTime, (u32, u32)>> = BTreeMap::new();
    for (Part { grid, stamps, .. }, number) in parts.iter().zip(0..).filter(|(part, _)| part.kind == kind) {
        let rows = bands.entry((grid.skip, grid.skip + grid.len as i64)).or_default();
        for (time, row) in stamps.times.iter().zip(0..) {
            rows.entry(*time).or_insert((number, row));
        }
    }
    let band = |((first, end), rows): (_, BTreeMap<_, _>)| {
        let (times, rows) = rows.into_iter().unzip();
        Band { bins: first..end, times, rows }
    };
    bands.into_iter().map(band).collect()
}

/// Groups bands that touch or overlap and have the same times.
fn adjacent(bands: Vec<Band>) -> Vec<Vec<Band>> {
    let mut groups: Vec<(i64, Vec<Band>)> = Vec::new();
    for band in bands {
        match groups
            .iter_mut()
            .rev()
            .take(8)
            .find(|(end, group)| band.bins.start <= *end && band.times == group[0].times)
        {
            Some((end, group)) => {
                *end = band.bins.end.max(*end);
                group.push(band);
            }
            None => groups.push((band.bins.end, vec![band])),
        }
    }
    groups.into_iter().map(|(_, group)| group).collect()
}

fn series(members: &dyn Members, model: &Series, parts: &Arc<Vec<Part>>, bands: Vec<Band>) -> Series {
    let (first, size) = (&parts[bands[0].rows[0].0 as usize], model.point_bytes());
    let mut edges: Vec<i64> = bands.iter().flat_map(|band| [band.bins.start, band.bins.end]).collect();
    edges.sort_unstable();
    edges.dedup();
    // Where bands overlap, the first in path order wins here too.
    let column = |pair: &[i64]| {
        let covering = bands.iter().enumerate().filter(|(_, band)| band.bins.contains(&pair[0]));
        let (number, band) = covering.min_by_key(|(_, band)| band.rows[0].0)?;
        Some(((number, (pair[0] - band.bins.start) as u64 * size), (pair[1] - edges[0]) as u64 * size))
    };
    let (columns, ends): (Vec<_>, Vec<u64>) = edges.windows(2).filter_map(column).unzip();
    let stamps = RowTimes { times: bands[0].times[..].into(), span: first.stamps.span };
    let grid = Grid { skip: edges[0], len: (edges[edges.len() - 1] - edges[0]) as u64, ..first.grid.clone() };
    let _charge = members.runtime().cache.charge(bands.len() * stamps.times.len() * 8);
    let bands = bands.into_iter().map(|band| band.rows).collect();
    let samples = Arc::new(Mosaic { parts: parts.clone(), bands, columns, ends, size, _charge });
    let origin = first.origin.clone().map(|origin| origin.joined());
    Series {
        axes: vec![Axis::Stamps(stamps), Axis::Grid(grid)],
        samples,
        origin,
        extras: Vec::new(),
        ..model.clone()
    }
}

struct Mosaic {
    parts: Arc<Vec<Part>>,
    bands: Vec<Vec<(u32, u32)>>,
    /// For each stretch of a row, its band and its byte in that band's rows; and the byte at which it ends.
    columns: Vec<(usize, u64)>,
    ends: Vec<u64>,
    size: u64,
    _charge: Charge,
}

impl Mosaic {
    fn fill(&self, offset: u64, out: &mut [u8], gathered: bool) -> Result<()> {
        for_strides(self.ends[self.ends.len() - 1], offset, out, |row, offset, out| {
            for_spans(&self.ends, offset, out, |column, offset, out| {
                let (band, start) = self.columns[column];
                let (part, row) = self.bands[band][row as usize];
                let part = &self.parts[part as usize];
                let from = u64::from(row) * part.grid.len * self.size + start + offset;
                if gathered {
                    part.samples.gather(from, out.len(), 0, out)
                } else {
                    part.samples.read(from, out)
                }
            })
        })
    }
}

impl Samples for Mosaic {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.fill(offset, out, false)
    }

    fn gather(&self, offset: u64, width: usize, stride: u64, out: &mut [u8]) -> Result<()> {
        out.chunks_mut(width)
            .zip(0..)
            .try_for_each(|(part, row)| self.fill(offset + row * stride, part, true))
    }

    fn verified(&self, gathered: bool) -> bool {
        self.parts[self.bands[0][0].0 as usize].samples.verified(gathered)
    }
}
