//! Long vectors and fetched pages in the saved index.

use std::fs;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use gwfs::ErrorKind;

use crate::saved::*;
use crate::server::{Response, Server};
use crate::support::*;
use gwfs_testing::write::frame::{Channel, INT32, Writer, ramp_file};
use gwfs_testing::write::ramp;

const NAME: &str = "X-R-0-4096.gwf";
/// Bytes in a second. The vector has 64 MiB.
const SECOND: usize = 16 << 10;

/// Noise with a few bits to spare, as strain has.
static SAMPLES: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut random = Rng::with_seed(1);
    let values = (0..4096 * SECOND / 8).map(|_| random.f64());
    values.flat_map(f64::to_le_bytes).collect()
});
static GZIPPED: LazyLock<Vec<u8>> = LazyLock::new(|| file_of(plain().gzipped_at(2)));

fn plain() -> Channel {
    Channel::plain("X1:A", (SECOND / 8) as f64, SAMPLES.clone())
}

fn file_of(channel: Channel) -> Vec<u8> {
    Writer::new(8, false)
        .frame(0, 4096.0, &[channel])
        .finish_with_toc()
}

/// A server dates a file in whole seconds, so nothing is saved of one that has just been written.
fn old_file(name: &str, bytes: &[u8]) -> Scratch {
    let scratch = Scratch::with(name, bytes);
    let file = fs::File::open(scratch.at(name)).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(60))
        .unwrap();
    let_settle();
    scratch
}

fn slice(start: usize, seconds: usize) -> String {
    format!("{NAME}/channels/X1:A/{start}..+{seconds}/data.bin")
}

#[track_caller]
fn assert_slice(view: &View, start: usize, seconds: usize) {
    assert!(
        view.bytes(&slice(start, seconds)) == SAMPLES[start * SECOND..][..seconds * SECOND],
        "{start}"
    );
}

#[test]
fn by_url_ten_seconds_elsewhere_fetch_a_small_share_with_no_pages_kept() {
    for bytes in [GZIPPED.clone(), file_of(plain())] {
        let scratch = old_file(NAME, &bytes);
        let (server, index) = (Server::of(scratch.at("")), Index::new());
        assert_slice(&index.view(server.at(""), "index-size=0"), 100, 10);
        assert!(server.take_bytes_sent() > bytes.len() * 9 / 10);
        assert!(index.len() < bytes.len() as u64 / 6);
        for start in [0, 2043, 3000, 4086] {
            let view = index.view(server.at(""), "index-size=0");
            assert_slice(&view, start, 10);
            assert_eq!(
                view.json(&slice(start, 10).replace("data.bin", "info.json"))["verified"],
                true
            );
            let sent = server.take_bytes_sent();
            assert!(sent < bytes.len() / 50, "{start}: {sent}");
        }
    }
}

#[test]
fn a_stretch_that_has_decayed_since_it_was_indexed_is_an_error_there() {
    let scratch = old_file(NAME, &GZIPPED);
    let server = Server::of(scratch.at(""));
    let index = Index::new();
    gwfs([
        "index",
        &server.at(NAME),
        "-o",
        &index.option(),
        "--index-size=0",
    ]);
    let serve_with_flip = |at: usize| {
        let time = fs::metadata(scratch.at(NAME)).unwrap().modified().unwrap();
        let mut bytes = GZIPPED.clone();
        bytes[at] ^= 4;
        fs::File::open(scratch.put(NAME, bytes))
            .unwrap()
            .set_modified(time)
            .unwrap();
        index.view(server.at(""), "index-size=0")
    };
    let view = serve_with_flip(GZIPPED.len() / 2);
    assert_slice(&view, 100, 10);
    let (kind, message) = view.failure(&slice(2040, 16));
    assert_eq!(kind, ErrorKind::Damaged);
    assert_mentions(&message, &["checksum mismatch", "the stretch at byte"]);
    let step = memchr::memmem::rfind(&GZIPPED, &(8.0 / SECOND as f64).to_le_bytes()).unwrap();
    assert_mentions(
        &serve_with_flip(step).failure(&slice(100, 10)).1,
        &["checksum mismatch"],
    );
}

#[test]
fn on_a_disk_a_first_read_stays_lazy_and_restart_points_are_saved_as_far_as_it_goes() {
    let (scratch, index) = (old_file(NAME, &GZIPPED), Index::new());
    let decoded_for = |start| {
        let view = index.view(scratch.at(""), "");
        assert_slice(&view, start, 1);
        view.counter("bytes_decoded") / MIB
    };
    assert_eq!(
        [0, 1024, 500, 1024, 2048, 2000].map(decoded_for),
        [0, 16, 0, 0, 16, 0]
    );
    assert_eq!(index.fill(scratch.at(NAME)).code, 0);
    assert_eq!(decoded_for(4095), 0);
    let mut random = Rng::with_seed(2);
    for _ in 0..3 {
        assert_slice(&index.view(scratch.at(""), ""), 0, 4096);
        index.harm(&mut random);
    }
}

#[test]
fn a_stream_of_one_block_has_no_restart_points_and_is_right_all_the_same() {
    let scratch = old_file(NAME, &file_of(plain().gzipped()));
    let index = Index::of(scratch.at(""));
    assert_slice(&index.view(scratch.at(""), ""), 3000, 10);
}

#[test]
fn differences_are_summed_on_from_a_restart_point() {
    let mut random = Rng::with_seed(5);
    let steps = Vec::from_iter((0..4096 * 1024).map(|_| random.i32(-99..100)));
    let (mut sum, mut values) = (0, Vec::new());
    for step in &steps {
        sum += step;
        values.extend(sum.to_le_bytes());
    }
    let stored = steps.iter().flat_map(|step| step.to_le_bytes()).collect();
    let mut channel = Channel::plain("X1:A", 1024.0, stored).gzipped_at(2);
    (channel.kind, channel.count, channel.compress) = (INT32, steps.len() as u64, 259);
    let scratch = old_file(NAME, &file_of(channel));
    let index = Index::of(scratch.at(""));
    let view = index.view(scratch.at(""), "");
    assert!(view.bytes(&slice(4000, 1)) == values[4000 * 4096..][..4096]);
    assert!(view.counter("bytes_decoded") < MIB);
}

#[test]
fn pages_are_kept_under_index_size_and_a_replaced_file_is_fetched_anew() {
    let scratch = old_file(NAME, &GZIPPED);
    let (server, index) = (Server::of(scratch.at("")), Index::new());
    assert_slice(&index.view(server.at(""), ""), 100, 10);
    server.take_log();
    assert_slice(&index.view(server.at(""), ""), 0, 4096);
    assert!(!server.take_log().iter().any(|request| request.is_read()));

    let small = Index::new();
    assert_slice(&small.view(server.at(""), "index-size=4M"), 100, 10);
    let without_pages = Index::new();
    assert_slice(&without_pages.view(server.at(""), "index-size=0"), 100, 10);
    assert!((3 * MIB..5 * MIB).contains(&(small.len() - without_pages.len())));

    scratch.deliver(NAME, ramp_file(0, 4096, 1));
    assert_eq!(
        index.view(server.at(""), "").bytes(&slice(100, 10)),
        ramp(100, 10)
    );
}

#[test]
fn nothing_is_saved_under_a_secret_or_without_a_validator_and_a_denial_stands() {
    let file = Writer::new(8, false).frame(0, 1.0, &[Channel::plain("X1:CANARY", 2.0, ramp(0, 2))]);
    let scratch = old_file(NAME, &file.finish_with_toc());
    let server = Server::of(scratch.at(""));
    let is_saved_from = |url: &str| {
        let index = Index::of(scratch.put("empty/none.txt", "").parent().unwrap());
        let read = || index.view(url, "").0.read("channels/X1:CANARY/data.bin");
        assert_eq!(read().unwrap(), ramp(0, 2));
        assert!(!index.holds("hunter2") && !index.holds("127.0.0.1"));
        index.holds("CANARY").then_some(index)
    };
    let url = server.at(NAME);
    assert!(is_saved_from(&format!("{url}?token=hunter2")).is_none());
    assert!(is_saved_from(&url.replace("//", "//user:hunter2@")).is_none());
    let index = is_saved_from(&url).unwrap();
    server.hook(|_, honest| honest.without("ETag").without("Last-Modified"));
    assert!(is_saved_from(&url).is_none());
    server.hook(|_, _| Response::new(403, ""));
    let denial = gwfs::Tree::open(&url, index.option().parse().unwrap())
        .err()
        .unwrap();
    assert_eq!(denial.kind(), ErrorKind::Denied);
}
