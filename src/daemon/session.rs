//! Asking the kernel for a mount, directly or through `fusermount3`, or taking over one that is made.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, MountOption, Session, SessionACL};

use super::auto_unmount::{self, Lifeline};
use gwfs_fuse::{Adapter, Mount, Pids};

/// A file that exists only where the kernel runs SELinux. Any other kernel would refuse a mount with a `context=`.
const SELINUX: &str = "/sys/fs/selinux/enforce";

/// Mounts, and returns the session that has to be run. With `auto_unmount`, the lifeline must outlive it.
pub fn mount(mount: &Arc<Mount>, point: &Path) -> io::Result<(Session<Adapter>, Option<Lifeline>)> {
    let options = &mount.namespace.options;
    let allow_other = options.settings.allow_other;
    let (adapter, mut config) = adapter_and_config(mount, Pids::of_own_mount());
    // fusermount3 would take a comma for the start of another option.
    let name = mount
        .namespace
        .mirror
        .source_name()
        .replace([',', '\\'], "_");
    let mut kernel_words = vec!["subtype=gwfs".to_owned()];
    if Path::new(SELINUX).exists() {
        kernel_words.extend(options.daemon.selinux_contexts.iter().cloned());
    }
    config.mount_options = vec![MountOption::RO, MountOption::FSName(name.clone())];
    config
        .mount_options
        .extend(kernel_words.iter().cloned().map(MountOption::CUSTOM));
    if allow_other {
        config.acl = SessionACL::All;
        config.mount_options.push(MountOption::DefaultPermissions);
    }
    if !options.daemon.auto_unmount {
        return Ok((Session::new(adapter, point, &config)?, None));
    }

    let mut words = kernel_words;
    words.extend(["ro".into(), format!("fsname={name}")]);
    if allow_other {
        words.push("allow_other,default_permissions".into());
    }
    let (device, lifeline) = auto_unmount::mount(point, &words)?;
    Ok((
        Session::from_fd(adapter, device, config.acl, config)?,
        Some(lifeline),
    ))
}

/// The session of a mount that somebody else has made. Only our own user gets answers.
pub fn adopt(mount: &Arc<Mount>, device: OwnedFd) -> io::Result<Session<Adapter>> {
    // Apptainer mounts from within the container's namespace of processes, and starts us outside it.
    let (adapter, config) = adapter_and_config(mount, Pids::Unknown);
    Session::from_fd(adapter, device, SessionACL::Owner, config)
}

fn adapter_and_config(mount: &Arc<Mount>, pids: Pids) -> (Adapter, Config) {
    let adapter = Adapter::new(mount, pids);
    let mut config = Config::default();
    config.n_threads = Some(adapter.thread_count());
    (adapter, config)
}
