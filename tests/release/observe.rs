//! Records what a gwfs program shows: paths, JSON, hashes of data files, flags and exit codes.
//!
//! It only runs the program, and links nothing of gwfs, so it can observe the binary of any commit.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::unlisted::UNLISTED;

/// Each observed thing by its name: a path below the top of the checkout, a flag or a command.
pub type Observations = BTreeMap<String, Value>;

/// The key that marks a released path to which no listing leads any more.
pub const NO_LONGER_LISTED: &str = "no_longer_listed";

const TOP: &str = env!("CARGO_MANIFEST_DIR");
const EXAMPLE: &str = "examples/archive";
const FIXTURES: &str = "tests/fixtures";

/// Each runs at the top of a copy of the checkout's data. Its exit code is recorded, and its lines or its JSON.
const COMMANDS: &[&str] = &[
    "ls examples/archive",
    "ls examples/archive/@all/X-X1_DEMO/channels",
    "ls --views bin,npy examples/archive/xml/psd.xml.gz/channels/X1/psd",
    "ls examples/archive/absent",
    "ls --colour",
    "ls -o colour",
    "ls -o cache-size=lots",
    "ls -o ro,rw,defaults,nodev,nosuid,noexec,noatime,nofail,_netdev,x-systemd.automount examples/archive",
    "ls -o cache_size=1.5GiB,threads=2,verify=always,views=bin,npy,txt,tsv,csv,native examples/archive",
    "ls -o views=zarr,plot,spectrogram,asd,audio,filterbank,allow_other,follow-symlinks examples/archive",
    "ls -o raw-npol2=one,raw-2bit=high,raw-real,verify=never --allow_other examples/archive",
    "ls -o refresh=never,io-depth=8,survey=always,names=portable,remote,timeout=5 examples/archive",
    "ls -o views=h5,sigmf,spans,timestamps,refresh=2,survey=never examples/archive",
    "cat examples/archive/@all/X-X1_DEMO/channels/X1:LOCKED/bit=0/on.txt",
    "ls root://host/file.gwf",
    "tree -L 1 examples/archive/xml/psd.xml.gz/channels",
    "cat examples/archive/@all/X-X1_DEMO/segments.txt",
    "cat examples/archive/@all/X-X1_DEMO/channels/X1:LOCKED/+0..+0.25/data.txt",
    "cat examples/archive/@all/X-X1_DEMO/channels/X1:LOCKED/+20..+14/data.txt",
    "cat examples/archive/frames",
    "cat --raw-npol2 one --raw-2bit high --raw-real examples/archive/@all/demo_guppi/segments.txt",
    "cat tests/fixtures/sft/crc_block1.sft/blocks/000001/data.bin",
    "cat",
    "check examples/archive",
    "check --json examples/archive",
    "check --json tests/fixtures",
    "check absent",
    "check README.md",
    "mount absent absent-too",
    "mount examples/archive",
    "unmount examples",
    "umount -z examples",
    "ls -o index=,index-size=1G,offline=avoid examples/archive",
    "ls examples/archive/@channels/X1:STRAIN",
    "cat --follow examples/archive/README.txt",
    "index examples/archive",
    "run examples/archive",
];

/// These must succeed. What they print is free to change.
const QUIET_COMMANDS: &[&str] = &[
    "--version",
    "man",
    "completions bash",
    "completions zsh",
    "completions fish",
    "ls -l examples",
    "help paths",
];

/// Parts of the names of the steps that take an FFT.
const FILTERS: &[&str] = &[
    "pass=",
    "/notch=",
    "/resample=",
    "/whiten",
    "/asd=",
    "/coherence=",
    "/transfer=",
];

const SUBCOMMANDS: &[&str] = &[
    "", "mount", "run", "unmount", "ls", "tree", "cat", "check", "index",
];

/// A gwfs program, and the folder that it runs in.
struct Program<'a> {
    path: &'a Path,
    top: &'a Path,
}

/// `released_names` are the things that releases showed. A path among them is looked up even if no listing has it now.
pub fn observe(path: &Path, released_names: &[&str]) -> Observations {
    let copy = tempfile::tempdir().unwrap();
    copy_as_old_files(copy.path());
    let top = copy.path();
    let program = &Program { path, top };
    std::thread::scope(|scope| {
        let fixtures = scope.spawn(|| observe_mount(program, FIXTURES, &[], released_names));
        let example = scope.spawn(|| observe_mount(program, EXAMPLE, UNLISTED, released_names));
        let mut seen = Observations::new();
        observe_commands(program, &mut seen);
        observe_flags(program, &mut seen);
        seen.extend(fixtures.join().unwrap());
        seen.extend(example.join().unwrap());
        seen
    })
}

/// The files of a new clone have just been written, so one that is cut short would count as still arriving.
fn copy_as_old_files(folder: &Path) {
    let script = r#"cp -r --parents "$@" "$0" && find "$0" -exec touch -d 2020-01-01 {} +"#;
    let mut command = Command::new("sh");
    command.args(["-c", script]).arg(folder).current_dir(TOP);
    let status = command.args([EXAMPLE, FIXTURES, "README.md"]).status();
    assert!(status.unwrap().success());
    // The snapshots are of an example archive that lacks this folder.
    std::fs::remove_dir_all(folder.join(EXAMPLE).join("segments")).unwrap();
}

fn run<'a>(program: &Program, arguments: impl IntoIterator<Item = &'a str>) -> Output {
    let mut command = Command::new("timeout");
    command
        .arg("60")
        .arg(program.path)
        .args(arguments)
        .current_dir(program.top);
    command.output().unwrap()
}

/// Unmounts when it is dropped, also after a panic.
struct Mounted<'a> {
    program: &'a Program<'a>,
    point: &'a str,
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        run(self.program, ["unmount", "--lazy", self.point]);
    }
}

fn observe_mount(
    program: &Program,
    source: &str,
    unlisted: &[&str],
    released_names: &[&str],
) -> Observations {
    let mut seen = Observations::new();
    let folder = tempfile::tempdir().unwrap();
    let point = folder.path().to_str().unwrap();
    let output = run(program, ["mount", source, point]);
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let _mounted = Mounted { program, point };
    observe_path(folder.path(), source, &mut seen);
    for name in unlisted {
        observe_path(
            &folder.path().join(name),
            &format!("{source}/{name}"),
            &mut seen,
        );
    }
    for key in released_names {
        if let Some(name) = key.strip_prefix(&format!("{source}/"))
            && !seen.contains_key(*key)
        {
            observe_path(&folder.path().join(name), key, &mut seen);
            seen.get_mut(*key).unwrap()[NO_LONGER_LISTED] = true.into();
        }
    }
    seen
}

fn observe_path(path: &Path, key: &str, seen: &mut Observations) {
    let observed = match fs::metadata(path) {
        Err(error) => json!({ "errno": error.raw_os_error() }),
        Ok(metadata) if metadata.is_file() => observe_file(path, metadata.len()),
        Ok(_) => {
            for entry in fs::read_dir(path).unwrap() {
                let name = entry.unwrap().file_name().into_string().unwrap();
                observe_path(&path.join(&name), &format!("{key}/{name}"), seen);
            }
            json!({ "kind": "directory" })
        }
    };
    seen.insert(key.into(), observed);
}

fn observe_file(path: &Path, len: u64) -> Value {
    let name = path.file_name().unwrap().to_str().unwrap();
    // Pictures, messages and the notes beside the fixtures may be improved, so only their presence is held.
    let is_for_people =
        name.ends_with(".png") || name == "errors.txt" || name.starts_with("README");
    if is_for_people || name == "expected.json" {
        return json!({ "kind": "file" });
    }
    let bytes = match fs::read(path) {
        Ok(bytes) => bytes,
        Err(error) => return json!({ "kind": "file", "size": len, "errno": error.raw_os_error() }),
    };
    if !name.ends_with(".json") && is_made_by_fft(path) {
        return observe_approximately(path, &bytes);
    }
    if !name.ends_with(".json") {
        return json!({ "kind": "file", "size": len, "sha256": hash(&bytes) });
    }
    let mut content: Value = serde_json::from_slice(&bytes).unwrap();
    if name == "status.json" {
        content = types_of(&content);
    }
    // A fingerprint covers the inode numbers and times of the copy, which differ from run to run.
    if let Some(fingerprint) = content.get_mut("fingerprint") {
        *fingerprint = types_of(fingerprint);
    }
    json!({ "kind": "file", "json": content })
}

fn hash(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))[..16].into()
}

/// The last bits of an FFT depend on the processor's vector instructions, so such a file has no one hash.
fn is_made_by_fft(path: &Path) -> bool {
    let text = path.to_str().unwrap();
    let is_filtered = FILTERS.iter().any(|filter| text.contains(filter));
    let holds_only_times = text.ends_with("segments.txt") || text.ends_with("spans.txt");
    (is_filtered && !holds_only_times) || text.ends_with("asd.txt") || text.contains("/filterbank/")
}

/// The size and, where the numbers are easily reached, their rms and a few of them.
fn observe_approximately(path: &Path, bytes: &[u8]) -> Value {
    let mut observed = json!({ "kind": "file", "size": bytes.len() });
    let values = if path.ends_with("data.bin") {
        let info = fs::read(path.with_file_name("info.json")).unwrap();
        let info: Value = serde_json::from_slice(&info).unwrap();
        match info["dtype"].as_str().unwrap() {
            "float32" | "complex64" => singles(bytes),
            _ => doubles(bytes),
        }
    } else if path.extension().is_some_and(|extension| extension == "fil") {
        let start_of_end = bytes.windows(10).position(|word| word == b"HEADER_END");
        let (header, spectra) = bytes.split_at(start_of_end.unwrap() + 10);
        observed["header"] = hash(header).into();
        singles(spectra)
    } else {
        return observed;
    };
    let squares: f64 = values.iter().map(|value| value * value).sum();
    let mut summary = vec![(squares / values.len() as f64).sqrt()];
    summary.extend(values.iter().step_by(values.len() / 8 + 1));
    observed["approximately"] = summary.into();
    observed
}

fn singles(bytes: &[u8]) -> Vec<f64> {
    let words = bytes.as_chunks().0.iter();
    words.map(|word| f32::from_le_bytes(*word).into()).collect()
}

fn doubles(bytes: &[u8]) -> Vec<f64> {
    let words = bytes.as_chunks().0.iter();
    words.map(|word| f64::from_le_bytes(*word)).collect()
}

/// The keys of a value whose contents differ from run to run, each with the name of its type.
fn types_of(value: &Value) -> Value {
    match value {
        Value::Object(object) => object
            .iter()
            .map(|(key, value)| (key.clone(), types_of(value)))
            .collect(),
        Value::Array(_) => "array".into(),
        Value::String(_) => "string".into(),
        Value::Number(_) => "number".into(),
        Value::Bool(_) => "boolean".into(),
        Value::Null => Value::Null,
    }
}

fn observe_commands(program: &Program, seen: &mut Observations) {
    for command in COMMANDS {
        let output = run(program, command.split(' '));
        let mut observed = json!({ "exit": output.status.code() });
        if command.contains("--json") {
            observed["json"] = serde_json::from_slice(&output.stdout).unwrap();
        } else {
            observed["lines"] = String::from_utf8_lossy(&output.stdout).lines().collect();
        }
        seen.insert(format!("gwfs {command}"), observed);
    }
    for command in QUIET_COMMANDS {
        let output = run(program, command.split(' '));
        seen.insert(
            format!("gwfs {command}"),
            json!({ "exit": output.status.code() }),
        );
    }
}

/// Help has a line for each flag, such as `  -L, --depth <N>  Go down...`.
fn observe_flags(program: &Program, seen: &mut Observations) {
    for subcommand in SUBCOMMANDS {
        let output = run(program, subcommand.split_whitespace().chain(["-h"]));
        for line in String::from_utf8_lossy(&output.stdout).lines() {
            let words: Vec<&str> = line.split_whitespace().collect();
            let flag_count = words
                .iter()
                .take_while(|word| word.starts_with('-'))
                .count();
            let takes_value = words
                .get(flag_count)
                .is_some_and(|word| word.starts_with('<'));
            for flag in &words[..flag_count] {
                let key = format!("flag {} of gwfs {subcommand}", flag.trim_end_matches(','));
                seen.insert(key, json!({ "takes_value": takes_value }));
            }
        }
    }
}
