//! What a mount needs of the machine, and what to tell someone whose machine lacks it.

use std::io;
use std::path::{Path, PathBuf};

use crate::base::error::{Error, ErrorKind};

pub const DEVICE: &str = "/dev/fuse";

/// Where fuser looks for it.
pub fn fusermount() -> Option<PathBuf> {
    if let Some(path) = std::env::var_os("FUSERMOUNT_PATH") {
        return Some(PathBuf::from(path)).filter(|path| path.is_file());
    }
    let search = std::env::var_os("PATH").unwrap_or_default();
    let folders: Vec<PathBuf> =
        std::env::split_paths(&search).chain(["/bin".into(), "/sbin".into()]).collect();
    ["fusermount3", "fusermount"]
        .iter()
        .flat_map(|name| folders.iter().map(move |folder| folder.join(name)))
        .find(|path| path.is_file())
}

/// Why a mount failed, given what else is known.
pub fn explain(point: &Path, error: &io::Error, device: &Path, helper: Option<PathBuf>) -> Error {
    let may_run = |helper: &Path| rustix::fs::access(helper, rustix::fs::Access::EXEC_OK).is_ok();
    let (device_name, own) = (device.display(), error.to_string());
    let cause = match (std::fs::File::options().read(true).write(true).open(device), helper) {
        (Err(error), _) if error.kind() == io::ErrorKind::PermissionDenied => {
            format!("{device_name} is closed to you; ask an administrator for `chmod 666 {device_name}`")
        }
        (Err(_), _) => format!(
            "{device_name} is missing; run `modprobe fuse`, or start the container with `--device {device_name}`"
        ),
        (_, None) if own.contains("auto_unmount") => format!("{own}; install the fuse3 package"),
        (_, None) => format!(
            "fusermount3 is missing, and the kernel refused a direct mount ({}); install the fuse3 package",
            own.trim()
        ),
        (_, Some(helper)) if !may_run(&helper) => {
            format!("{} is closed to you; ask an administrator to let you run it", helper.display())
        }
        _ if own.contains("user_allow_other") => {
            "allow_other needs the line `user_allow_other` in /etc/fuse.conf".into()
        }
        _ => own.trim().into(),
    };
    let way_out = "`gwfs ls` and `gwfs cat` need neither /dev/fuse nor fusermount3";
    Error::new(ErrorKind::Io, format_args!("cannot mount on {}: {cause}. {way_out}", point.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_lack_is_named_with_its_remedy() {
        let folder = tempfile::tempdir().unwrap();
        let (plain, absent) = (folder.path().join("plain"), folder.path().join("absent"));
        std::fs::write(&plain, "").unwrap();
        for (device, helper, parts) in [
            (&absent, Some("/bin/sh".into()), ["absent is missing", "modprobe fuse"]),
            (&plain, None, ["fusermount3 is missing", "fuse3 package"]),
            (&plain, Some(plain.clone()), ["plain is closed to you", "administrator"]),
        ] {
            let message = explain(Path::new("mnt"), &io::Error::other("no"), device, helper).to_string();
            assert!(
                parts.iter().chain(&["`gwfs ls` and `gwfs cat`"]).all(|part| message.contains(part)),
                "{message}"
            );
        }
    }
}
