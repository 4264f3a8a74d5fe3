//! Excerpts of several channels of one data set.
//!
//! The TOCs of a day of raw frames are far more than the cache holds. Channel after channel, each would be read once for
//! every channel. So each file is first surveyed for all of them, and each channel then finds its surveys kept.

use std::sync::Arc;

use super::FrameDataset;
use super::channel::JoinedChannel;
use super::survey::{FILE_BYTES, FileSurvey};
use crate::frame::read::piece::Piece;
use gwfs_base::error::{Error, Result};
use gwfs_model::{Excerpts, Series, Span};

pub fn excerpts(
    frames: &Arc<FrameDataset>,
    names: &[String],
    span: Option<&Span>,
) -> Result<Vec<Series>> {
    let channels = names.iter().map(|name| JoinedChannel {
        frames: frames.clone(),
        entry: name.clone(),
    });
    let Some(span) = span else {
        return channels.map(|channel| channel.outline()).collect();
    };
    let archive = frames.files_around(span)?;
    let claims = archive.claims.overlapping(span);
    let runtime = frames.dataset.runtime();
    if frames.may_survey(claims.len()) {
        // Surveys that are in use are never dropped, so they have to fit.
        let bytes = claims.len() * names.len() * (FILE_BYTES + Piece::FOOTPRINT);
        runtime
            .memory
            .require_room_for(bytes as u64)
            .map_err(|refusal| {
                Error::no_data(format_args!(
                    "{} channels in {} files: {refusal}",
                    names.len(),
                    claims.len()
                ))
            })?;
        runtime.map_io(&claims, |claim| {
            names
                .iter()
                .try_for_each(|name| FileSurvey::read(&archive, claim, name).map(drop))
        })?;
    }
    runtime.map_io(channels, |channel| channel.excerpt_in(&archive, span))
}
