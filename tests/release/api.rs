//! A program written against every public item of the released library. It must go on compiling.

use std::ffi::OsString;
use std::fmt::{Debug, Display};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::str::FromStr;
use std::time::SystemTime;

use gwfs::{Entry, Error, ErrorKind, File, Kind, Metadata, Options, Result, Tree};

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/archive");
const SLICE: &str = "@all/X-X1_DEMO/channels/X1:LOCKED/1400000000..+1";

fn is_shareable<T: Send + Sync + Unpin + 'static>() {}
fn is_plain_data<T: Clone + Debug + PartialEq + Eq + Send + Sync>() {}
fn is_copy<T: Copy>() {}
fn is_error<T: std::error::Error + Clone + Debug + Display + Send + Sync>() {}
fn is_settings<T: Clone + Debug + Default + FromStr<Err = Error> + Send + Sync>() {}

#[test]
fn the_public_items_keep_their_types_and_meanings() -> Result<()> {
    is_shareable::<Tree>();
    is_shareable::<File>();
    is_plain_data::<Entry>();
    is_plain_data::<Metadata>();
    is_plain_data::<Kind>();
    is_plain_data::<ErrorKind>();
    is_copy::<Kind>();
    is_copy::<ErrorKind>();
    is_error::<Error>();
    is_settings::<Options>();
    let _program: fn() -> ExitCode = gwfs::main;

    let tree: Tree = Tree::open(Path::new(EXAMPLE), "cache-size=64M".parse::<Options>()?)?;
    let entries: Vec<Entry> = tree.list(SLICE)?;
    let entry = entries
        .iter()
        .find(|entry| entry.name == "data.bin")
        .unwrap();
    let (name, kind): (OsString, Kind) = (entry.name.clone(), entry.kind);
    assert_eq!(kind, Kind::File);

    let path: PathBuf = Path::new(SLICE).join(name);
    let Metadata {
        kind,
        len,
        modified,
        mode,
        ..
    } = tree.stat(&path)?;
    let (len, modified, mode): (u64, SystemTime, u32) = (len, modified, mode);
    assert_eq!((kind, len, mode & 0o222), (Kind::File, 64, 0));
    assert!(modified > SystemTime::UNIX_EPOCH);
    assert_eq!(tree.stat(SLICE)?.kind, Kind::Directory);

    let whole: Vec<u8> = tree.read(&path)?;
    let file: File = tree.file(path)?.clone();
    let (len, is_empty): (u64, bool) = (file.len(), file.is_empty());
    assert_eq!((len, is_empty), (64, false));
    drop(tree);
    let mut end = [0; 100];
    let count: usize = file.read_at(60, &mut end)?;
    assert_eq!(end[..count], whole[60..]);
    Ok(())
}

#[test]
fn each_failure_keeps_its_kind() {
    let tree = Tree::open(EXAMPLE, Options::default()).unwrap();
    let kind_of = |path: &str| -> ErrorKind { tree.read(path).unwrap_err().kind() };
    assert_eq!(kind_of("absent"), ErrorKind::NotFound);
    assert_eq!(kind_of("README.txt/below"), ErrorKind::NotADirectory);
    assert_eq!(kind_of("frames"), ErrorKind::IsADirectory);
    assert_eq!(
        kind_of(&format!("{SLICE}/+5..+1/data.bin")),
        ErrorKind::NoData
    );
    assert_eq!(
        Options::from_str("colour").unwrap_err().kind(),
        ErrorKind::Usage
    );
    // The suite provokes these. Here they only have to exist.
    let _others = [
        ErrorKind::Damaged,
        ErrorKind::Changed,
        ErrorKind::Denied,
        ErrorKind::Io,
    ];
}
