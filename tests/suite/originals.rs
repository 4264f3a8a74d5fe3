//! `@files` and `original`: the source's own bytes. `access::` and `tape::` hold them to their own promises.

use std::fs;
use std::os::unix::fs::FileExt;

use gwfs::Kind;

use crate::server::Server;
use crate::support::*;
use gwfs_testing::write::frame::ramp_file;

const FRAME: &str = "X-X1_DEMO-1400000000-8.gwf";

#[test]
fn files_is_the_source_itself_locally_and_by_url() {
    let server = Server::of(EXAMPLE);
    for source in [EXAMPLE.to_owned(), server.at("")] {
        let mount = Mount::new(&source, "");
        let script = format!(
            "diff -r @files {EXAMPLE} && diff -r frames/@files {EXAMPLE}/frames && ls -d @*"
        );
        let ran = shell(&mount.point, &script);
        assert_eq!(
            (ran.code, &*ran.out),
            (0, "@all\n@channels\n@files\n@help.txt\n@info\n"),
            "{}",
            ran.err
        );
        let original = fs::read(format!("{EXAMPLE}/frames/{FRAME}")).unwrap();
        assert_eq!(
            mount.bytes(&format!("frames/{FRAME}/original/{FRAME}")),
            original
        );
        let printed = command(GWFS)
            .arg("cat")
            .arg(format!("{source}/@files/frames/{FRAME}"))
            .output();
        assert!(printed.unwrap().stdout == original);
    }
}

#[test]
fn listing_and_measuring_the_originals_opens_none() {
    let mount = Mount::new(EXAMPLE, "");
    let script =
        format!("ls -lR @files frames/{FRAME}/original >/dev/null && du -sb @files/raw/*.0000.raw");
    let sizes = shell(&mount.point, &script);
    let expected = shell(EXAMPLE, "du -sb raw/*.0000.raw").out;
    assert_eq!(sizes.out.replace("@files/", ""), expected, "{}", sizes.err);
    assert_eq!(mount.status()["counters"]["files_opened"], 0);
}

#[test]
fn a_file_that_cannot_be_decoded_is_still_there() {
    let mut unknown_version = ramp_file(100, 1, 2);
    unknown_version[5] = 99;
    let scratch = Scratch::with("a 100%.gwf", &unknown_version);
    let view = scratch.view("");
    assert_eq!(view.names("a 100%.gwf"), ["original", "errors.txt"]);
    assert_eq!(view.names("a 100%.gwf/original"), ["a 100%.gwf"]);
    assert_eq!(
        view.bytes("a 100%.gwf/original/a%20100%.gwf"),
        unknown_version
    );
    let alone = View::of(scratch.at("a 100%.gwf"), "");
    assert_eq!(alone.bytes("original/a 100%.gwf"), unknown_version);
}

#[test]
fn names_of_ours_give_way_outside_files_and_not_inside() {
    let scratch = Scratch::with("@files/@all/x", "text");
    let view = scratch.view("");
    assert_eq!(view.text("@files~2/@all~2/x"), "text");
    assert_eq!(view.files("@files"), ["@files/@files/@all/x"]);
}

#[test]
fn the_files_of_a_list_are_plain_and_a_missing_one_is_told() {
    let scratch = Scratch::with("a/X-R-100-1.gwf", ramp_file(100, 1, 2));
    let view = View::of(
        scratch.put("all.ffl", "a/X-R-100-1.gwf\na/X-R-101-1.gwf\n"),
        "",
    );
    assert_eq!(view.names("@files"), ["errors.txt", "X-R-100-1.gwf"]);
    assert_eq!(
        view.0.stat("@files/X-R-100-1.gwf").unwrap().kind,
        Kind::File
    );
    assert_mentions(&view.text("@files/errors.txt"), &["X-R-101-1.gwf"]);
}

#[test]
fn an_open_original_gives_its_own_version_or_fails() {
    let (old, new) = (ramp_file(100, 1, 1 << 18), ramp_file(200, 1, 1 << 17));
    let scratch = Scratch::with("a.gwf", &old);
    let mount = Mount::new(scratch.at(""), "");
    let paths = ["@files/a.gwf", "a.gwf/original/a.gwf"];
    let handles = paths.map(|path| fs::File::open(mount.at(path)).unwrap());
    scratch.put("a.gwf", &new);
    for (path, handle) in paths.iter().zip(handles) {
        let error = handle.read_exact_at(&mut [0; 64], 100_000).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::ESTALE), "{path}");
        within(3.0, "the new version", || {
            fs::read(mount.at(path)).is_ok_and(|bytes| bytes == new)
        });
    }
}
