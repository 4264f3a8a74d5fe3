//! `.gwfs/status.json` and `@info/errors.txt`. They are made from counters and the log, so that they answer while the storage hangs.

use std::time::Duration;

use serde_json::json;

use super::freshness::Freshness;
use super::mirror::Mirror;
use super::options::Options;
use gwfs_base::text::printable_json;
use gwfs_runtime::Runtime;

/// The text is padded to a multiple of this, so that its size seldom changes between `stat` and `open`.
const PADDING: usize = 1024;

/// Whether a file is still open to everyone cannot be asked here, so with allow_other its errors soon lapse.
fn quoted_for(runtime: &Runtime) -> Duration {
    match runtime.settings.allow_other {
        true => Freshness::new(runtime.settings.refresh).kernel_lifetime(),
        false => Duration::MAX,
    }
}

/// A line for each recent failure, newest first. None if there has been none.
pub fn errors_text(mirror: &Mirror) -> Option<Vec<u8>> {
    let lines = mirror.runtime.log.recent_lines(quoted_for(&mirror.runtime));
    (!lines.is_empty()).then(|| lines.into_bytes())
}

pub fn text(mirror: &Mirror, options: &Options) -> Vec<u8> {
    let runtime = &mirror.runtime;
    let status = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "source": mirror.source_name(),
        "pid": std::process::id(),
        "options": options.to_json(),
        "cache": runtime.memory.to_json(),
        "counters": runtime.counters.to_json(),
        "open_files": mirror.storage.descriptor_count(),
        "jobs": *runtime.long_jobs.lock(),
        "errors": runtime.log.total(),
        "recent_errors": runtime.log.recent(quoted_for(runtime)),
    });
    let mut text = printable_json(&status).into_bytes();
    text.resize((text.len() + 1).next_multiple_of(PADDING) - 1, b' ');
    text.push(b'\n');
    text
}
