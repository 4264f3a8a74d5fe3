//! Scratch folders, trees that panic on failure, and mounts that cannot hang a test or outlive it.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use gwfs::{ErrorKind, Kind, Tree};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub const GWFS: &str = env!("CARGO_BIN_EXE_gwfs");
pub const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/archive");
pub const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
pub const FAULTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/faults");
pub const MIB: u64 = 1 << 20;

pub fn fixture(name: &str) -> Vec<u8> {
    fs::read(Path::new(FIXTURES).join(name)).unwrap()
}

/// A temporary folder that everyone may enter.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        let scratch = Self(tempfile::tempdir().unwrap());
        scratch.chmod("", 0o755);
        scratch
    }

    pub fn with(name: &str, bytes: impl AsRef<[u8]>) -> Self {
        let scratch = Self::new();
        scratch.put(name, bytes);
        scratch
    }

    pub fn at(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn put(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        fs::create_dir_all(self.at(name).parent().unwrap()).unwrap();
        fs::write(self.at(name), bytes).unwrap();
        self.at(name)
    }

    /// As [`Self::put`], so that nobody can see a part of it.
    pub fn deliver(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::rename(self.put(&format!("{name}.tmp"), bytes), self.at(name)).unwrap();
    }

    pub fn remove(&self, name: &str) {
        fs::remove_file(self.at(name)).unwrap();
    }

    pub fn chmod(&self, name: &str, mode: u32) {
        fs::set_permissions(self.at(name), fs::Permissions::from_mode(mode)).unwrap();
    }

    /// A view that keeps the folder for as long as it lives.
    pub fn into_view(self, options: &str) -> View {
        let mut view = self.view(options);
        view.1 = Some(self);
        view
    }

    pub fn view(&self, options: &str) -> View {
        View::of(self.at(""), options)
    }
}

pub struct View(pub Tree, Option<Scratch>);

impl View {
    pub fn of(source: impl AsRef<Path>, options: &str) -> Self {
        Self(Tree::open(source, options.parse().unwrap()).unwrap(), None)
    }

    #[track_caller]
    pub fn bytes(&self, path: &str) -> Vec<u8> {
        self.0
            .read(path)
            .unwrap_or_else(|error| panic!("{path}: {error}"))
    }

    #[track_caller]
    pub fn text(&self, path: &str) -> String {
        String::from_utf8(self.bytes(path)).unwrap()
    }

    #[track_caller]
    pub fn json(&self, path: &str) -> Value {
        serde_json::from_slice(&self.bytes(path)).unwrap()
    }

    #[track_caller]
    pub fn names(&self, path: &str) -> Vec<String> {
        let entries = self
            .0
            .list(path)
            .unwrap_or_else(|error| panic!("{path}: {error}"));
        entries
            .into_iter()
            .map(|entry| entry.name.into_string().unwrap())
            .collect()
    }

    /// The one entry of a directory that ends so.
    #[track_caller]
    pub fn only(&self, path: &str, ending: &str) -> String {
        let found: Vec<_> = self
            .names(path)
            .into_iter()
            .filter(|name| name.ends_with(ending))
            .collect();
        assert_eq!(found.len(), 1, "{path}: {found:?}");
        format!("{path}/{}", found[0])
    }

    /// Every file below `path`.
    pub fn files(&self, path: &str) -> Vec<String> {
        let below = |entry: gwfs::Entry| {
            let path = format!("{path}/{}", entry.name.to_str().unwrap());
            if entry.kind == Kind::File {
                vec![path]
            } else {
                self.files(&path)
            }
        };
        self.0
            .list(path)
            .unwrap_or_else(|error| panic!("{path}: {error}"))
            .into_iter()
            .flat_map(below)
            .collect()
    }

    #[track_caller]
    pub fn failure(&self, path: &str) -> (ErrorKind, String) {
        let error = self
            .0
            .read(path)
            .err()
            .unwrap_or_else(|| panic!("{path} can be read"));
        (error.kind(), error.to_string())
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.json(".gwfs/status.json")["counters"][name]
            .as_u64()
            .unwrap()
    }
}

/// The listing of a root whose source has these entries.
pub fn root_with<'a>(entries: &[&'a str]) -> Vec<&'a str> {
    let own = [".gwfs", "@help.txt", "@all", "@channels", "@files", "@info"];
    [&own, entries].concat()
}

#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    assert!(
        parts.iter().all(|part| text.contains(part)),
        "{parts:?} are not all in: {text}"
    );
}

/// An info.json as it would be of any files with the same contents.
pub fn without_fingerprint(text: &str) -> Vec<&str> {
    text.lines()
        .filter(|line| !line.starts_with("  \"fingerprint\": "))
        .collect()
}

pub fn f64s(bytes: &[u8]) -> Vec<f64> {
    bytes
        .as_chunks()
        .0
        .iter()
        .map(|value| f64::from_le_bytes(*value))
        .collect()
}

pub fn f32s(bytes: &[u8]) -> Vec<f32> {
    bytes
        .as_chunks()
        .0
        .iter()
        .map(|value| f32::from_le_bytes(*value))
        .collect()
}

/// The red, green and blue of each pixel of an indexed PNG, and its width.
pub fn rgb_pixels(png: &[u8]) -> (Vec<u8>, usize) {
    let mut decoder = png::Decoder::new(std::io::Cursor::new(png));
    decoder.set_transformations(png::Transformations::EXPAND);
    let mut reader = decoder.read_info().unwrap();
    let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
    let width = reader.next_frame(&mut pixels).unwrap().width as usize;
    assert!(png.len() < pixels.len() / 3 + 4096);
    (pixels, width)
}

pub fn rows(text: &str) -> Vec<Vec<&str>> {
    text.lines()
        .map(|line| line.split_whitespace().collect())
        .collect()
}

/// A command that is ended if it takes a minute. It has no proxy, which would be another host.
pub fn command(program: &str) -> Command {
    let mut command = Command::new("timeout");
    command.args(["60", program]);
    for name in ["http_proxy", "https_proxy", "all_proxy"] {
        command.env_remove(name).env_remove(name.to_uppercase());
    }
    command
}

pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into();
        Self {
            code: output.status.code().unwrap_or(-1),
            out: text(&output.stdout),
            err: text(&output.stderr),
        }
    }
}

/// A shell script in a folder, with `$GWFS` as the program.
pub fn shell(folder: impl AsRef<Path>, script: &str) -> Ran {
    command("bash")
        .args(["-o", "pipefail", "-c", script])
        .env("GWFS", GWFS)
        .current_dir(folder)
        .output()
        .unwrap()
        .into()
}

pub fn gwfs<S: AsRef<OsStr>>(arguments: impl IntoIterator<Item = S>) -> Ran {
    command(GWFS).args(arguments).output().unwrap().into()
}

/// Waits for something that must come about within `seconds`.
#[track_caller]
pub fn within(seconds: f64, what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    loop {
        let late = start.elapsed().as_secs_f64() > seconds;
        if holds() {
            return;
        }
        assert!(!late, "not within {seconds} s: {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

/// Someone other than root. Only root can act as one.
#[derive(Clone, Copy, Debug)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
}

impl User {
    pub const fn new(uid: u32, gid: u32) -> Self {
        Self { uid, gid }
    }

    /// Runs `work` on a thread that is this user, and that shares our descriptors.
    pub fn run<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        use rustix::thread::{Gid, Uid, set_thread_groups, set_thread_res_gid, set_thread_res_uid};
        let (uid, gid) = (Uid::from_raw(self.uid), Gid::from_raw(self.gid));
        let as_user = || {
            set_thread_groups(&[]).expect("only root can become another user");
            set_thread_res_gid(gid, gid, gid).unwrap();
            set_thread_res_uid(uid, uid, uid).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(as_user).join().unwrap())
    }
}

/// The hundredths of a second that a process has computed for. None once it has ended.
pub fn cpu_ticks(pid: Pid) -> Option<u64> {
    let stat = fs::read_to_string(format!("/proc/{}/stat", pid.as_raw_nonzero())).ok()?;
    let fields = Vec::from_iter(stat.rsplit_once(") ")?.1.split(' '));
    let ticks = |index: usize| fields[index].parse::<u64>().unwrap();
    (fields[0] != "Z").then(|| ticks(11) + ticks(12))
}

pub fn is_mounted(point: &Path) -> bool {
    fs::read_to_string("/proc/self/mounts")
        .unwrap()
        .contains(&format!(" {} ", point.display()))
}

pub struct Mount {
    pub point: PathBuf,
    pub pid: Pid,
    _watchdog: mpsc::Sender<()>,
    _scratch: Scratch,
}

impl Mount {
    pub fn new(source: impl AsRef<Path>, options: &str) -> Self {
        Self::on(source, None, options)
    }

    pub fn on(source: impl AsRef<Path>, point: Option<PathBuf>, options: &str) -> Self {
        let scratch = Scratch::new();
        let point = point.unwrap_or_else(|| scratch.at("mnt"));
        let ran = gwfs([
            OsStr::new("mount"),
            source.as_ref().as_ref(),
            point.as_ref(),
            "-o".as_ref(),
            options.as_ref(),
        ]);
        Self::watch(ran, point, scratch)
    }

    pub fn with_descriptor_limit(source: impl AsRef<Path>, limit: usize) -> Self {
        let scratch = Scratch::new();
        let point = scratch.at("mnt");
        let ran = shell(
            source,
            &format!("ulimit -n {limit} && $GWFS mount . '{}'", point.display()),
        );
        Self::watch(ran, point, scratch)
    }

    fn watch(ran: Ran, point: PathBuf, scratch: Scratch) -> Self {
        assert_eq!(ran.code, 0, "{}", ran.err);
        let status: Value = serde_json::from_str(
            &shell("/", &format!("cat '{}/.gwfs/status.json'", point.display())).out,
        )
        .unwrap();
        let (pid, (watchdog, alarm)) = (
            Pid::from_raw(status["pid"].as_i64().unwrap() as i32).unwrap(),
            mpsc::channel(),
        );
        // Killing the daemon fails every call that waits on it.
        std::thread::spawn(move || {
            if alarm.recv_timeout(Duration::from_secs(300)) == Err(mpsc::RecvTimeoutError::Timeout)
            {
                kill_process(pid, Signal::KILL).ok();
            }
        });
        Self {
            point,
            pid,
            _watchdog: watchdog,
            _scratch: scratch,
        }
    }

    pub fn at(&self, path: &str) -> PathBuf {
        self.point.join(path.trim_start_matches('/'))
    }

    #[track_caller]
    pub fn bytes(&self, path: &str) -> Vec<u8> {
        fs::read(self.at(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
    }

    #[track_caller]
    pub fn text(&self, path: &str) -> String {
        String::from_utf8(self.bytes(path)).unwrap()
    }

    #[track_caller]
    pub fn json(&self, path: &str) -> Value {
        serde_json::from_slice(&self.bytes(path)).unwrap()
    }

    #[track_caller]
    pub fn names(&self, path: &str) -> Vec<String> {
        let entries = fs::read_dir(self.at(path)).unwrap_or_else(|error| panic!("{path}: {error}"));
        entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect()
    }

    /// The first value in each row of a series' data.txt.
    #[track_caller]
    pub fn values(&self, series: &str) -> Vec<f64> {
        rows(&self.text(&format!("{series}/data.txt")))
            .iter()
            .map(|row| row[1].parse().unwrap())
            .collect()
    }

    pub fn status(&self) -> Value {
        self.json(".gwfs/status.json")
    }

    pub fn errno(&self, path: &str) -> Option<i32> {
        fs::read(self.at(path)).err()?.raw_os_error()
    }

    /// A line of the daemon's /proc status, such as VmRSS or its peak VmHWM, in bytes.
    pub fn memory(&self, key: &str) -> u64 {
        let status =
            fs::read_to_string(format!("/proc/{}/status", self.pid.as_raw_nonzero())).unwrap();
        1024 * rows(&status)
            .iter()
            .find(|row| row[0] == format!("{key}:"))
            .unwrap()[1]
            .parse::<u64>()
            .unwrap()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        gwfs([
            OsStr::new("unmount"),
            "--lazy".as_ref(),
            self.point.as_ref(),
        ]);
    }
}
