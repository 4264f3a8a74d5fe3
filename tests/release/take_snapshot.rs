//! Writes the snapshot of a released gwfs program, for the release test to hold later commits to.
//!
//! `cargo run --example take-snapshot -- RELEASED_BINARY tests/release/snapshots/COMMIT.jsonl.xz`

mod observe;
mod unlisted;

use std::io::Write;
use std::path::PathBuf;

fn main() -> std::io::Result<()> {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [program, snapshot] = &arguments[..] else {
        return Err(std::io::Error::other(
            "give the released binary and the file to write",
        ));
    };
    let observations = observe::observe(&program.canonicalize()?, &[]);
    let mut file = liblzma::write::XzEncoder::new(std::fs::File::create(snapshot)?, 9);
    for observation in observations {
        writeln!(file, "{}", serde_json::to_string(&observation)?)?;
    }
    file.finish()?;
    Ok(())
}
