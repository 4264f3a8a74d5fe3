//! Mounting through a `fusermount3` that stays, and unmounts if the daemon is killed.
//!
//! fuser can do this too, but only by opening the mount to other users. Here the kernel keeps them out, just
//! as it does without `auto_unmount`.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};

/// Our end of the socket that fusermount3 watches. It closes when this process ends, however that happens.
pub struct Lifeline {
    _socket: UnixStream,
}

/// Mounts with the given `-o` words, and returns the descriptor on which the kernel's requests arrive.
pub fn mount(point: &Path, options: &[String]) -> io::Result<(OwnedFd, Lifeline)> {
    let helper = super::device::fusermount()
        .ok_or_else(|| io::Error::other("auto_unmount needs fusermount3"))?;
    let (ours, theirs) = UnixStream::pair()?;
    let child = Command::new(helper)
        .arg("-o")
        .arg(format!("auto_unmount,{}", options.join(",")))
        .arg("--")
        .arg(point)
        // The variable names the socket's descriptor, which is the helper's standard input.
        .env("_FUSE_COMMFD", "0")
        .stdin(OwnedFd::from(theirs))
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()?;
    match receive_descriptor(&ours)? {
        Some(device) => Ok((device, Lifeline { _socket: ours })),
        None => {
            drop(ours);
            let output = child.wait_with_output()?;
            Err(io::Error::other(String::from_utf8_lossy(&output.stderr)))
        }
    }
}

/// Receives the descriptor of /dev/fuse from the mount helper. None if the helper ended without sending one.
fn receive_descriptor(socket: &UnixStream) -> io::Result<Option<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut messages = RecvAncillaryBuffer::new(&mut space);
    let mut byte = [0];
    let mut payload = [IoSliceMut::new(&mut byte)];
    rustix::io::retry_on_intr(|| {
        rustix::net::recvmsg(socket, &mut payload, &mut messages, RecvFlags::CMSG_CLOEXEC)
    })?;
    for message in messages.drain() {
        if let RecvAncillaryMessage::ScmRights(mut descriptors) = message {
            return Ok(descriptors.next());
        }
    }
    Ok(None)
}
