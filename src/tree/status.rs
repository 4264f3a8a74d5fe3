//! `.gwfs/status.json`.

use serde_json::json;

use super::mirror::Mirror;

/// The text is padded to a multiple of this, so that its size seldom changes between `stat` and `open`.
const PADDING: usize = 1024;

pub fn text(mirror: &Mirror) -> Vec<u8> {
    let runtime = &mirror.runtime;
    let status = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "source": mirror.path().to_string_lossy(),
        "pid": std::process::id(),
        "options": runtime.options.to_json(),
        "cache": runtime.cache.to_json(),
        "counters": runtime.counters.to_json(),
        "open_files": runtime.files.len(),
        "errors": runtime.log.total(),
        "recent_errors": runtime.log.recent(),
    });
    let mut text = crate::base::text::printable_json(&status).into_bytes();
    text.resize((text.len() + 1).next_multiple_of(PADDING) - 1, b' ');
    text.push(b'\n');
    text
}
