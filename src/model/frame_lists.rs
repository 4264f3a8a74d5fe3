//! How other programs find frame files: by their names, in a LAL cache, or in FrameL's frame file list.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{GpsTime, Span, spelling};
use gwfs_base::error::{Error, Result};

/// `<data set>-<gps>-<seconds>.gwf`, with the times rounded outward.
pub fn frame_file_name(dataset: &str, span: &Span) -> String {
    let seconds = (span.end.seconds_up() - span.start.seconds()).max(1);
    format!("{dataset}-{}-{seconds}.gwf", span.start.seconds())
}

#[derive(Clone, Copy)]
pub enum FrameList {
    LalCache,
    Ffl,
}

impl FrameList {
    pub const BOTH: [Self; 2] = [Self::LalCache, Self::Ffl];

    pub fn file_name(self, stem: &str) -> String {
        match self {
            Self::LalCache => format!("{stem}.lcf"),
            Self::Ffl => format!("{stem}.ffl"),
        }
    }

    /// Appends the line for one file of a data set such as `H-H1_HOFT`. `location` is an absolute path or a URL.
    pub fn push_line(
        self,
        dataset: &str,
        span: &Span,
        location: &Path,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let bytes = location.as_os_str().as_bytes();
        if bytes
            .iter()
            .any(|byte| *byte == b' ' || byte.is_ascii_control())
        {
            return Err(Error::no_data(format_args!(
                "{}: LAL and FrameL take no white space in a path; mount on a folder that has none, or name a link to \
                 the mount with mounted-at=DIR",
                location.display()
            )));
        }
        match self {
            Self::LalCache => {
                let (site, kind) = dataset.split_once('-').unwrap_or(("", dataset));
                let (site, kind) = (cache_field(site), cache_field(kind));
                // A cache has whole seconds, and LAL refuses a URL that names no host.
                let start = span.start.seconds();
                let seconds = span.end.seconds_up() - start;
                let scheme = if location.is_absolute() {
                    "file://localhost"
                } else {
                    ""
                };
                out.extend(format!("{site} {kind} {start} {seconds} {scheme}").bytes());
                out.extend(bytes);
                out.push(b'\n');
            }
            Self::Ffl => {
                let seconds = GpsTime(span.end.0.saturating_sub(span.start.0));
                out.extend(bytes);
                // The last two fields are the times of the file's first and last event, if it has any.
                out.extend(format!(" {} {} 0 0\n", span.start.short(), seconds.short()).bytes());
            }
        }
        Ok(())
    }
}

/// A cache has `-` for a field that is unknown, and a line that starts with `#` is a comment.
fn cache_field(text: &str) -> String {
    match text {
        "" => "-".into(),
        _ => text.replace(
            |c: char| c.is_whitespace() || c.is_control() || c == '#',
            "_",
        ),
    }
}

/// The absolute path of an entry of a mount, with each character encoded at which a program might split it.
pub fn path_in_mount(mount_point: &Path, in_tree: &Path) -> PathBuf {
    let mut path = mount_point.to_owned();
    for name in in_tree {
        match name.to_str().and_then(spelling::fully_encoded) {
            Some(encoded) => path.push(encoded),
            None => path.push(name),
        }
    }
    path
}
