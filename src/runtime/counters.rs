//! Work done since the start. The counts show, in status.json, how lazy gwfs has been.

use serde_json::{Value, json};

use gwfs_base::gauge::Counter;

#[derive(Default)]
pub struct Counters {
    pub directories_read: Counter,
    pub files_opened: Counter,
    pub reads: Counter,
    pub bytes_read: Counter,
    pub requests: Counter,
    pub bytes_fetched: Counter,
    pub blocks_decoded: Counter,
    pub bytes_decoded: Counter,
    pub cells_converted: Counter,
}

impl Counters {
    pub fn count_decoded_block(&self, bytes: usize) {
        self.blocks_decoded.add(1);
        self.bytes_decoded.add(bytes as u64);
    }

    pub fn to_json(&self) -> Value {
        json!({
            "directories_read": self.directories_read.get(),
            "files_opened": self.files_opened.get(),
            "reads": self.reads.get(),
            "bytes_read": self.bytes_read.get(),
            "requests": self.requests.get(),
            "bytes_fetched": self.bytes_fetched.get(),
            "blocks_decoded": self.blocks_decoded.get(),
            "bytes_decoded": self.bytes_decoded.get(),
            "cells_converted": self.cells_converted.get(),
        })
    }
}
