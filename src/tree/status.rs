//! `.gwfs/status.json`.

use serde_json::json;

use super::mirror::Mirror;

/// The text is padded to a multiple of this, so that its size seldom changes between `stat` and `open`.
const PADDING: usize = 1024;

pub fn text(mirror: &Mirror) -> Vec<u8> {
    let context = &mirror.context;
    let status = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "source": mirror.path().to_string_lossy(),
        "pid": std::process::id(),
        "options": context.options.to_json(),
        "cache": context.cache.to_json(),
        "counters": context.counters.to_json(),
        "open_files": context.files.len(),
        "errors": context.log.total(),
        "recent_errors": context.log.recent(),
    });
    let mut text = crate::text::printable_json(&status).into_bytes();
    text.resize((text.len() + 1).next_multiple_of(PADDING) - 1, b' ');
    text.push(b'\n');
    text
}
