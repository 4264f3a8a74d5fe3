//! data.h5: an HDF5 data set for each channel, with the attributes that gwpy writes.
//!
//! gwpy hands every attribute to its constructor, so a data set can have no others, and `history` is an attribute of
//! the file. Attributes have no way to tell of a gap.

use std::sync::Arc;

use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_hdf5::{Attribute, Attributes, Hdf5DataSet, Hdf5File, MOST_REALS};
use gwfs_model::{
    Axis, ConcatenatedSamples, Dtype, EntryNames, GpsTime, ListedFrequencies, Node, NodePath,
    Samples, Series, computed, read_f64s,
};

pub const NAME: &str = "data.h5";

/// What gwpy calls the first value, the step, the unit and the listed values of each of its two axes.
const AXIS_KEYS: [[&str; 4]; 2] = [
    ["x0", "dx", "xunit", "xindex"],
    ["y0", "dy", "yunit", "yindex"],
];

/// Why the series can have no such file.
pub fn objection(series: &Series) -> Option<Error> {
    let is_too_long = |axis: &Axis| is_listed(axis) && axis.len() > MOST_REALS;
    let cause = if series.segments().len() > 1 {
        "the file would pass for a series with no gaps; take a slice without one, or a padded slice"
            .into()
    } else if series.axes().iter().any(is_too_long) {
        format!(
            "its uneven coordinates pass the limit of {MOST_REALS} that an attribute can hold; take a slice"
        )
    } else {
        return None;
    };
    // Any other errno would stop a glob for `data.h5` at this series.
    Some(Error::new(
        ErrorKind::NotFound,
        format_args!("{}/{NAME}: {cause}", series.name()),
    ))
}

pub fn file(channels: &[Series], path: &NodePath) -> Option<Node> {
    if channels.iter().any(|channel| objection(channel).is_some()) {
        return None;
    }
    let channels: Arc<[Series]> = channels.into();
    let path = path.clone();
    Some(Node::measured(move || {
        // The header's length does not depend on listed frequencies, which would have to be decoded.
        let history = path.history();
        let layout = described(&channels, &history, |list| Ok(vec![0.0; list.len as usize]))?;
        let header_len = layout.header().len() as u64;
        let own = channels.clone();
        let true_header = computed(1, move |offset, out| {
            let frequencies =
                |list: &ListedFrequencies| read_f64s(&*list.values, Dtype::F64, 0..list.len);
            described(&own, &history, frequencies)?
                .header()
                .read(offset, out)
        });
        let mut pieces = ConcatenatedSamples::default();
        pieces.push(true_header, header_len);
        for (channel, place) in channels.iter().zip(layout.places_of_values()) {
            pieces.push_bytes(vec![0; (header_len + place.start - pieces.len()) as usize]);
            pieces.push(channel.samples().clone(), channel.byte_len());
        }
        Ok(pieces.into())
    }))
}

type ReadListed = fn(&ListedFrequencies) -> Result<Vec<f64>>;

fn described(channels: &[Series], history: &str, read_listed: ReadListed) -> Result<Hdf5File> {
    let mut names = EntryNames::default();
    let mut data_sets = Vec::new();
    for channel in channels {
        data_sets.push(Hdf5DataSet {
            name: names.push(channel.name()).into(),
            attributes: attributes(channel, read_listed)?,
            dtype: channel.dtype(),
            shape: channel.shape(),
            chunk_len: None,
        });
    }
    Ok(Hdf5File {
        file_attributes: vec![("history", Attribute::Text(history.into()))],
        data_sets,
    })
}

fn is_listed(axis: &Axis) -> bool {
    match axis {
        Axis::Listed(_) => true,
        Axis::Stamps(stamps) => stamps
            .times
            .windows(3)
            .any(|three| three[1].since(three[0]) != three[2].since(three[1])),
        _ => false,
    }
}

fn attributes(series: &Series, read_listed: ReadListed) -> Result<Attributes> {
    let text = |text: &str| Attribute::Text(text.into());
    let mut attributes = vec![("name", text(series.name())), ("unit", text(series.unit()))];
    // gwpy parses a channel's name, and other text need not pass.
    if series
        .name()
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b":_-.".contains(&byte))
    {
        attributes.push(("channel", text(series.name())));
    }
    if let Some(epoch) = series.epoch().filter(|_| series.time_axis().is_none()) {
        attributes.push(("epoch", Attribute::Real(epoch.as_seconds())));
    }
    for (axis, [first_key, step_key, unit_key, listed_key]) in series.axes().iter().zip(AXIS_KEYS) {
        let even = |first, step| {
            vec![
                (first_key, Attribute::Real(first)),
                (step_key, Attribute::Real(step)),
            ]
        };
        let listed = |values| vec![(listed_key, Attribute::Reals(values))];
        let (coordinates, unit) = match (axis, series.segments().first()) {
            (Axis::Stamps(stamps), _) if is_listed(axis) => (
                listed(
                    stamps
                        .times
                        .iter()
                        .copied()
                        .map(GpsTime::as_seconds)
                        .collect(),
                ),
                "s",
            ),
            (Axis::Stamps(stamps), Some(run)) => {
                let step = stamps
                    .times
                    .get(1)
                    .map_or(stamps.span as f64 / 1e9, |second| second.since(run.start));
                (even(run.start.as_seconds(), step), "s")
            }
            (Axis::Sampled(time), Some(run)) => {
                (even(run.start.as_seconds(), time.interval.seconds()), "s")
            }
            (Axis::Grid(grid), _) => (even(grid.value(0), grid.step), grid.unit.as_str()),
            (Axis::Listed(list), _) => (listed(read_listed(list)?), "Hz"),
            _ => continue,
        };
        attributes.extend(coordinates);
        attributes.push((unit_key, text(unit)));
    }
    Ok(attributes)
}
