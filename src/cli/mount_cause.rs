//! What a command learns from the mount that its path is in: its source, and the cause of a failure. The kernel passes
//! on only a number for that, and the mount has kept the words.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use gwfs_base::error::{Error, ErrorKind};
use gwfs_model::GpsTime;
use gwfs_step::is_reference;
use gwfs_tree::{ALL, STATUS_DIR, STATUS_FILE};

/// `error` in the mount's words, if `path` is inside a mount that has met a fitting error since `started`.
pub fn in_words_of_mount(error: Error, path: &Path, started: GpsTime) -> Error {
    let can_have_cause = matches!(
        error.kind(),
        ErrorKind::Io | ErrorKind::Changed | ErrorKind::NotFound
    );
    let names_a_part = |message: &str| {
        let parts = path.iter().filter_map(|name| name.to_str());
        let mut names = parts.clone().chain(parts.filter_map(name_referred_to));
        names.any(|name| message.contains(&format!("{name}: ")))
    };
    // A name that is merely absent is not logged, so an error of another reader must not pass for its cause.
    let fits = |message: &String| error.kind() != ErrorKind::NotFound || names_a_part(message);
    let causes = can_have_cause
        .then(|| errors_since(path, started))
        .flatten();
    let causes: Vec<String> = causes.into_iter().flatten().filter(fits).collect();
    match &causes[..] {
        [] => error,
        [cause] => Error::new(error.kind(), cause),
        several => Error::new(
            error.kind(),
            format_args!("{error}; meanwhile the mount met: {}", several.join("; ")),
        ),
    }
}

/// The channel or flag in a step such as `during=NAME@DATASET=1`.
fn name_referred_to(step: &str) -> Option<&str> {
    let name = step.split(['=', '@']).nth(1)?;
    (is_reference(step) && !name.is_empty()).then_some(name)
}

/// A path in a mount, as a path from that mount's source.
pub struct InSource {
    pub path: PathBuf,
    /// The mount's options, as its status.json has them.
    pub options: Value,
}

/// The same path from the source, if it runs through the `@all` of a mount.
pub fn in_source_of_mount(path: &Path) -> Option<InSource> {
    let all = path.ancestors().find(|start| start.ends_with(ALL))?;
    // Outside a mount there is no such directory, and the path is then one from a source already.
    let real = all.canonicalize().ok()?;
    let (point, status) = mount_around(&real)?;
    let inner = real.strip_prefix(point).expect("it is an ancestor");
    let rest = path.strip_prefix(all).expect("it is an ancestor");
    Some(InSource {
        path: Path::new(status["source"].as_str()?).join(inner).join(rest),
        options: status["options"].clone(),
    })
}

/// The point of the gwfs mount that a real path is in, if any.
pub fn mount_point_above(real: &Path) -> Option<&Path> {
    real.ancestors()
        .find(|folder| gwfs_daemon::is_mount_point(folder))
}

/// The mount point above a real path, and its status.json. None if it has none, and so is no mount of ours.
fn mount_around(real: &Path) -> Option<(&Path, Value)> {
    let point = mount_point_above(real)?;
    let status = fs::read(point.join(STATUS_DIR).join(STATUS_FILE)).ok()?;
    Some((point, serde_json::from_slice(&status).ok()?))
}

/// The errors that the mount around `path` has logged since `started`. None if there is no such mount, or it does not
/// answer. The caller then still has the error itself.
fn errors_since(path: &Path, started: GpsTime) -> Option<Vec<String>> {
    let absolute = std::path::absolute(path).ok()?;
    let real = absolute
        .ancestors()
        .find_map(|start| start.canonicalize().ok())?;
    let (_, status) = mount_around(&real)?;
    let is_new = |error: &&Value| {
        let met = error["utc"].as_str().and_then(GpsTime::parse_utc);
        met.is_some_and(|met| met >= started.attos())
    };
    let new_errors = status["recent_errors"].as_array()?.iter().filter(is_new);
    let messages = new_errors.filter_map(|error| error["message"].as_str());
    Some(messages.map(String::from).collect())
}
