//! `identity=times`. A copy of the archive in the same place stands for what another host sees.

use std::fs;
use std::io::Read;

use gwfs::ErrorKind;

use crate::saved::Index;
use crate::support::*;
use gwfs_testing::write::frame::ramp_file;
use gwfs_testing::write::ramp;

const SLICE: &str = "@all/X-R/channels/X1:A/100..103";
/// The old copy stays, so that none of its inode numbers is used again.
const COPY_IN_PLACE: &str = "old=$(mktemp -du old.XXXX); mv archive $old; cp -a $old archive";

fn archive() -> Scratch {
    let scratch = Scratch::new();
    for start in 100..103 {
        scratch.put(
            &format!("archive/frames/X-R-{start}-1.gwf"),
            ramp_file(start, 1, 16),
        );
    }
    let ran = shell(
        scratch.at(""),
        "find archive -exec touch -d 2020-01-01 {} +",
    );
    assert_eq!(ran.code, 0);
    scratch
}

fn copy_in_place(scratch: &Scratch) {
    assert_eq!(shell(scratch.at(""), COPY_IN_PLACE).code, 0);
}

#[test]
fn one_index_and_one_fingerprint_serve_files_with_other_inode_numbers() {
    for (identity, is_shared) in [("identity=times", true), ("identity=auto", false)] {
        let (scratch, index) = (archive(), Index::new());
        let script = format!("$GWFS index archive -o {identity},{}", index.option());
        assert_eq!(shell(scratch.at(""), &script).code, 0);
        let fingerprint =
            |view: &View| view.json(&format!("{SLICE}/info.json"))["fingerprint"].clone();
        let first = fingerprint(&index.view(scratch.at("archive"), identity));

        copy_in_place(&scratch);
        let view = index.view(scratch.at("archive"), identity);
        view.text("@all/X-R/channels/X1:A/spans.txt");
        assert_eq!(view.counter("files_opened") == 0, is_shared);
        assert_eq!(view.counter("directories_read") == 0, is_shared);
        assert_eq!(fingerprint(&view) == first, is_shared);
        assert_eq!(view.bytes(&format!("{SLICE}/data.bin")), ramp(1600, 48));
    }
}

#[test]
fn open_files_and_held_directories_outlast_new_inode_numbers() {
    let scratch = archive();
    let mount = Mount::new(scratch.at("archive"), "identity=times,refresh=0.1");
    let mut file = fs::File::open(mount.at(&format!("{SLICE}/data.bin"))).unwrap();
    let script = format!(
        "cd {}/frames; (cd {}; {COPY_IN_PLACE}); sleep 0.3; ls",
        mount.point.display(),
        scratch.at("").display()
    );
    assert_mentions(&shell("/", &script).out, &["X-R-102-1.gwf"]);
    within(10.0, "the descriptors are closed", || {
        mount.status()["open_files"] == 0
    });
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).unwrap();
    assert_eq!(bytes, ramp(1600, 48));
}

#[test]
fn a_longer_file_is_not_taken_for_an_append() {
    let scratch = Scratch::with("notes", [0; 2000]);
    let view = scratch.view("identity=times,refresh=0");
    let file = view.0.file("notes").unwrap();
    scratch.put("notes", [0; 3000]);
    let read = file.read_at(1000, &mut [0; 3]);
    assert_eq!(read.map_err(|error| error.kind()), Err(ErrorKind::Changed));
    assert_eq!(view.bytes("notes").len(), 3000);
}

#[test]
#[ignore = "needs root"]
fn it_is_the_default_for_files_on_cvmfs_wherever_their_list_is() {
    let scratch = archive();
    for (source, count) in [("cvmfs2", "1\n"), ("other", "2\n")] {
        let script = format!(
            "mkdir -p repository; mount -t tmpfs {source} repository; cp -a archive repository; cd repository
            ls $PWD/archive/frames/* >../files.lcf
            look() {{ $GWFS cat ../files.lcf/{SLICE}/info.json | grep fingerprint; }}
            (look; {COPY_IN_PLACE}; look) | uniq | wc -l"
        );
        let path = scratch.put("script", script);
        let ran = shell(
            scratch.at(""),
            &format!("unshare --mount bash -e {}", path.display()),
        );
        assert_eq!((&*ran.out, &*ran.err), (count, ""));
    }
}
