//! The entries of a joined directory: a data set, a channel or a table from many files, or steps on such a channel.
//!
//! A slice goes straight to the files of its own time. Only any other name, or a listing, opens the full view.

use std::sync::Arc;

use super::{FrameFiles, OpenedDirectory, directory};
use gwfs_base::error::{Result, catch_damage};
use gwfs_model::{
    ALL_TIME, ChannelGroup, Directory, FixedDirectory, GpsTime, Joined, Node, NodePath, Span,
    Visitor,
};
use gwfs_runtime::Runtime;
use gwfs_slice::Name;
use gwfs_step::{Lookup, Pipeline, Stage};

/// A joined directory during one look-up, with the steps that its path takes on it.
pub struct JoinedDirectory<'a> {
    runtime: &'a Arc<Runtime>,
    lookup: &'a dyn Lookup,
    joined: Arc<Joined>,
    /// The channel and its steps, if the channel can be read a window at a time.
    pipeline: Option<Pipeline>,
    /// The folder of frame files, if `frames=SECONDS` follows the steps.
    frames: Option<FrameFiles>,
    /// The path of this directory, with its steps.
    pub path: NodePath,
}

impl<'a> JoinedDirectory<'a> {
    /// Enters `joined`, whose path is `path`, and takes the steps at the start of `names`. Also gives the names that
    /// are left. This reads nothing.
    pub fn enter<'n>(
        runtime: &'a Arc<Runtime>,
        lookup: &'a dyn Lookup,
        joined: Arc<Joined>,
        path: NodePath,
        names: &'n [String],
    ) -> Result<(Self, &'n [String])> {
        let (mut pipeline, mut frames, mut rest) = (None, None, names);
        if let Some(channel) = &joined.channel {
            let frames_at = names.iter().position(|name| FrameFiles::is_meant_by(name));
            let (before_frames, _) = names.split_at(frames_at.unwrap_or(names.len()));
            let (stages, unparsed) = Stage::parse_leading(before_frames)?;
            pipeline = Some(Pipeline::new(runtime, channel, stages));
            rest = &names[before_frames.len() - unparsed.len()..];
            if let ([], [name, after @ ..]) = (unparsed, rest) {
                frames = FrameFiles::named(name)?;
                rest = after;
            }
        }
        let taken = &names[..names.len() - rest.len()];
        let entered = Self {
            runtime,
            lookup,
            joined,
            pipeline,
            frames,
            path: taken.iter().fold(path, |above, name| above.join(name)),
        };
        Ok((entered, rest))
    }

    /// The pipeline, if the path takes any step.
    fn steps(&self) -> Option<&Pipeline> {
        self.pipeline
            .as_ref()
            .filter(|pipeline| pipeline.has_stages())
    }

    /// The pipeline and `frames=SECONDS`, if the path ends in that.
    fn frame_folder(&self) -> Option<(&Pipeline, FrameFiles)> {
        self.pipeline.as_ref().zip(self.frames)
    }

    /// The window for `frames=`. Its files lie in no directory of a series, so any warning about it is logged here.
    fn channels_for_frames(&self, pipeline: &Pipeline, span: &Span) -> Result<ChannelGroup> {
        let channels = pipeline.window(self.lookup, span)?;
        let mut omissions = channels.channels[0].omissions().clone();
        omissions.keep_within(span);
        if let Some(cause) = omissions.warning() {
            self.runtime
                .warn(&format!("{}: {cause}", self.path.in_tree().display()));
        }
        Ok(channels)
    }

    /// Fails if there is no such directory. Gives false if its name belongs to the full view of its parent.
    pub fn is_part(&self) -> Result<bool> {
        if let Some((pipeline, frames)) = self.frame_folder() {
            frames.check(&pipeline.template_of_own_channel()?)?;
            return Ok(true);
        }
        match self.steps() {
            Some(pipeline) => pipeline.check_last_stage(self.lookup).map(|()| true),
            None => (self.joined.is_part)(),
        }
    }

    /// The directory with the listing and all entries that are no parts.
    pub fn full_view(&self) -> Result<Node> {
        if let Some((pipeline, frames)) = self.frame_folder() {
            let channels = self.channels_for_frames(pipeline, &ALL_TIME)?;
            return frames.directory(self.runtime, channels, &self.path);
        }
        let Some(pipeline) = self.steps() else {
            return Ok(self.joined.full_view.clone());
        };
        match catch_damage(pipeline.window(self.lookup, &ALL_TIME))? {
            Ok(channels) => Ok(channels.into()),
            // If a file is damaged, that is the answer for every view, and not that there is no such view.
            Err(damage) => {
                self.runtime
                    .log
                    .error(&damage, self.runtime.default_visibility());
                let mut entries = FixedDirectory::broken(damage.clone());
                entries.resolve_with(move |_| Err(damage.clone()));
                Ok(entries.into())
            }
        }
    }

    /// The entry of this name, made from its own files alone. None if the name belongs to the full view.
    pub fn part(&self, name: &str) -> Result<Option<Node>> {
        if let Some((pipeline, frames)) = self.frame_folder() {
            let Some(span) = frames.span_in_name(name) else {
                return Ok(None);
            };
            let channels = self.channels_for_frames(pipeline, &span)?;
            return frames
                .file(self.runtime, &channels, name, &self.path)
                .map(Some);
        }
        let Some(pipeline) = &self.pipeline else {
            return (self.joined.part)(name);
        };
        match Name::parse(name)? {
            Name::Last(last) => last.link_to_last(|| pipeline.end(self.lookup)).map(Some),
            _ if !pipeline.has_stages() => (self.joined.part)(name),
            Name::Slice(slice) if !slice.is_band() => {
                Ok(pipeline.slice(self.lookup, &slice)?.map(Node::from))
            }
            _ => Ok(None),
        }
    }

    /// The time before which the output of the steps is final. None unless it is a channel that has windows.
    pub fn final_until(&self) -> Result<Option<GpsTime>> {
        let pipeline = self.pipeline.as_ref();
        pipeline.map(|own| own.final_until(self.lookup)).transpose()
    }
}

/// A join of files that are fixed already, such as the bands of one slice of SFTs.
pub struct FixedJoin {
    joined: Arc<Joined>,
    full_view: OpenedDirectory,
}

impl FixedJoin {
    pub fn new(runtime: &Arc<Runtime>, joined: &Arc<Joined>, path: &NodePath) -> Result<Self> {
        Ok(Self {
            joined: joined.clone(),
            full_view: directory(runtime, joined.full_view.clone(), path)?,
        })
    }
}

impl Directory for FixedJoin {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        self.full_view.entries.list(from, visit)
    }

    fn child(&self, name: &str) -> Result<Node> {
        match (self.joined.part)(name)? {
            Some(part) => Ok(part),
            None => self.full_view.entries.child(name),
        }
    }

    fn footprint(&self) -> usize {
        self.full_view.footprint
    }
}
