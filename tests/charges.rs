//! What the caches say that they hold, against what the allocator has handed out.
//!
//! The count is of the whole process, so this file has its own program and a single test.

use std::alloc::{GlobalAlloc, Layout, System};
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use gwfs::Tree;
use gwfs_testing::write::frame::{Channel, Writer};
use gwfs_testing::write::{Sft, ramp, raw_block, sfts, triggers};

const FILES: u32 = 13;
const CHANNELS: u32 = 100;
const SLICES: u32 = 12;
/// What malloc keeps beside each allocation.
const HEADER_BYTES: usize = 16;

static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call goes unchanged to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE_BYTES.fetch_add(layout.size() + HEADER_BYTES, Relaxed);
        // SAFETY: the caller's promises about the layout hold here too.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size() + HEADER_BYTES, Relaxed);
        // SAFETY: the pointer is from `alloc` above, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn write_archive(folder: &Path) {
    let put = |name: String, bytes: Vec<u8>| fs::write(folder.join(name), bytes).unwrap();
    for number in 0..FILES {
        let start = 1000 + 4 * number;
        let channel = |own: u32| Channel::plain(&format!("X1:C{own}"), 16.0, ramp(0, 64));
        let frame =
            Writer::new(8, false).frame(start, 4.0, &Vec::from_iter((0..CHANNELS).map(channel)));
        put(format!("X-R-{start}-4.gwf"), frame.finish_with_toc());
    }
    for number in 0..200 {
        let start = 1000 + number;
        put(
            format!("X1-T-{start}-1.xml"),
            triggers((0..50).map(|snr| (start, snr))).into(),
        );
        let block = Sft::nth(number as i32, 0, 64);
        put(
            format!("H-1_H1_1800SFT-{}-1800.sft", block.gps.0),
            sfts([block]),
        );
        put(
            format!("scan.{number:04}.raw"),
            raw_block(number as usize, ""),
        );
    }
}

/// The bytes that the tree's caches are charged.
fn charged_bytes(tree: &Tree) -> f64 {
    let status = tree.read(".gwfs/status.json").unwrap();
    let status: serde_json::Value = serde_json::from_slice(&status).unwrap();
    status["cache"]["bytes"].as_f64().unwrap()
}

#[test]
fn the_caches_are_charged_what_they_take() {
    let folder = tempfile::tempdir().unwrap();
    write_archive(folder.path());
    let mut failures = Vec::new();
    // N stands for the number of a slice, from 10 on.
    for path in [
        "@all/X-R/channels/X1:CN/1000../data.bin",
        "@all/X-R/channels/X1:C0/10N../data.txt",
        "@all/X-R/channels/X1:C0/lowpass=4/trend=1/10N../data.npy",
        "@all/X-R/channels/X1:C0/with=X1:C*/10N../data.npy",
        "@all/X-R/channels/X1:C0/10N../with=X1:C*/data.npy",
        "@all/X-R/channels/X1:C0/10N../with=X1:C*/lowpass=4/data.npy",
        "@all/X-R/channels/X1:C0/with=X1:C*/during=X1:C1=1../trend=1/10N../data.npy",
        "@channels/X1:CN/1000..1040/data.bin",
        "X-R-1000-4.gwf/channels/X1:CN/with=X1:C*/data.npy",
        "@all/X1-T/tables/t/10N../snr=8../data.tsv",
        "@all/H1_1800SFT/channels/H1/10000N000../data.bin",
        "@all/scan/channels/0000/+0.N../data.bin",
    ] {
        let tree = Tree::open(folder.path(), "index=,refresh=never".parse().unwrap()).unwrap();
        let read = |number: u32| {
            let path = path.replace('N', &number.to_string());
            tree.read(&path)
                .unwrap_or_else(|error| panic!("{path}: {error}"));
        };
        // The first read also makes the buffers that a tree has only once.
        read(10);
        let (live_before, charged_before) = (LIVE_BYTES.load(Relaxed), charged_bytes(&tree));
        for number in 11..11 + SLICES {
            read(number);
        }
        let taken = (LIVE_BYTES.load(Relaxed) - live_before) as f64;
        let charged = charged_bytes(&tree) - charged_before;
        let line = format!("{path}: {charged} bytes are charged, and {taken} taken");
        println!("{:.2} {line}", charged / taken);
        // Too high a charge only wastes the budget, while too low a one breaks the bound.
        if !(0.8..2.5).contains(&(charged / taken)) {
            failures.push(line);
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}
