//! Sources behind HTTP, against a server that misbehaves on demand. `tests/servers` has nginx, XRootD and TLS.

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crate::server::{Response, Server};
use crate::support::*;
use gwfs_testing::write::frame::{Channel, Writer, ramp_file};
use gwfs_testing::write::ramp;

pub const FRAME: &str = "X-R-100-4.gwf";
pub const SAMPLES: &str = "X-R-100-4.gwf/channels/X1:A/data.bin";

type Fault = fn(Response) -> Response;

pub fn one_frame() -> (Scratch, Server) {
    let scratch = Scratch::with(FRAME, ramp_file(100, 4, 4096));
    let server = Server::of(scratch.at(""));
    (scratch, server)
}

pub fn noise(len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(len as u64);
    std::iter::repeat_with(|| random.u8(..)).take(len).collect()
}

#[track_caller]
pub fn assert_fails(ran: Ran, parts: &[&str]) {
    assert_eq!((ran.code, ran.out.as_str()), (1, ""), "{}", ran.err);
    assert_mentions(&ran.err, parts);
}

#[test]
fn an_archive_reads_the_same_as_from_disk() {
    let server = Server::of(EXAMPLE);
    let (local, remote) = (
        Mount::new(EXAMPLE, "views=npy,tsv,native"),
        Mount::new(server.at(""), "views=npy,tsv,native"),
    );
    let script = format!(
        "diff -r -x .gwfs -x blocks -x files.lcf -x files.ffl -I fingerprint '{}' '{}'",
        local.point.display(),
        remote.point.display()
    );
    let ran = shell("/", &script);
    assert_eq!((ran.code, ran.out.as_str()), (0, ""), "{}", ran.err);
    for list in ["@all/X-X1_DEMO/files.lcf", "@all/X-X1_DEMO/files.ffl"] {
        let lines = |mount: &Mount| mount.text(list).replace(mount.point.to_str().unwrap(), "");
        assert_eq!(lines(&local), lines(&remote));
    }
    let log = server.take_log();
    let connections = log.iter().map(|request| request.connection).max().unwrap();
    assert!(
        3 * connections < log.len(),
        "{connections} connections for {} requests",
        log.len()
    );
    assert_eq!(remote.errno("frames/none.gwf"), Some(libc::ENOENT));
}

#[test]
fn another_scheme_is_named_as_the_cause() {
    assert_fails(
        gwfs(["ls", "root://me:SECRET@127.0.0.1//a.gwf?SECRET"]),
        &["root://127.0.0.1//a.gwf: gwfs takes a local path, or an http"],
    );
    assert_eq!(gwfs(["check", "root://127.0.0.1//a.gwf"]).code, 2);
}

#[test]
fn the_commands_take_a_url() {
    let (scratch, server) = one_frame();
    scratch.put("a b/plain #1.txt", "text");
    scratch.put("a b/files.ffl", "../X-R-100-4.gwf 100 4 0 0\n");
    assert_eq!(
        gwfs(["ls", &server.at("a%20b")]).out,
        "@help.txt\n@all\n@channels\n@files\n@info\nfiles.ffl\nplain #1.txt\n"
    );
    assert_eq!(gwfs(["cat", &server.at("a b/plain %231.txt")]).out, "text");
    assert_mentions(
        &gwfs(["tree", "-L", "2", &server.at(FRAME)]).out,
        &["── X1:A"],
    );
    assert_eq!(
        gwfs(["check", &server.at("")]).out,
        "1 checked, 0 damaged\n"
    );
    for channel in [
        "X-R-100-4.gwf/channels/X1:A",
        "@all/X-R/channels/X1%3AA",
        "a b/files.ffl/@all/X-R/channels/X1:A",
    ] {
        let ran = gwfs(["cat", &server.at(&format!("{channel}/101..+1/data.txt"))]);
        assert_eq!(
            rows(&ran.out)[0],
            ["101.000000000", &(413_696.0_f64 / 3.0).to_string()],
            "{}",
            ran.err
        );
    }
    assert_fails(
        gwfs(["cat", &server.at("none.gwf/header.json")]),
        &[&server.at("none.gwf"), "404"],
    );
    assert_fails(gwfs(["ls", "http://"]), &["not a valid URL"]);
}

#[test]
fn a_lists_urls_need_the_option_and_cost_no_request_each() {
    let (scratch, server) = one_frame();
    let lines: String = (25..225)
        .map(|n| format!("X R {0} 4 {1}/X-R-{0}-4.gwf\n", 4 * n, server.url))
        .collect();
    let list = scratch.put("frames.lcf", lines);
    assert_mentions(
        &Mount::new(&list, "").text("errors.txt"),
        &["line 1:", "the option remote"],
    );
    let mount = Mount::new(&list, "remote");
    assert_eq!(mount.names("").len(), 206);
    assert_eq!(mount.names("@all"), ["X-R"]);
    assert!(server.take_log().is_empty());
    assert_eq!(mount.bytes(SAMPLES), ramp(409_600, 4 * 4096));
    assert_eq!(mount.errno("X-R-104-4.gwf/header.json"), Some(libc::ENOENT));
    assert_mentions(
        &gwfs(["check", "--remote", list.to_str().unwrap()]).out,
        &["X-R-104-4.gwf", "404"],
    );
}

#[test]
fn a_remote_list_may_not_name_local_files() {
    let (scratch, server) = one_frame();
    let local = scratch.at(FRAME).display().to_string();
    scratch.put(
        "frames.lcf",
        format!("{local}\nfile://{local}\nfile://./{FRAME}\n"),
    );
    let mount = Mount::new(server.at("frames.lcf"), "remote");
    assert_eq!(mount.names(""), root_with(&["errors.txt"]));
    assert_eq!(
        mount
            .text("errors.txt")
            .matches("a remote list may not name")
            .count(),
        3
    );
}

#[test]
fn only_links_below_the_folder_count() {
    let (_scratch, server) = one_frame();
    let page = format!(
        "<H1>Index of /top</H1><a href='?C=N;O=D'>x</a><a href=/>x</a><A HREF=./a%3A&amp;.gwf>a:&..></A>\
         <a href='{0}/top/b.gwf'>x</a><a href='http://127.0.0.2:1/top/c.gwf'>x</a><a href='/topmost/d.gwf'>x</a>\
         <a href='../e.gwf'>x</a><a href='%2e%2e/f.gwf'>x</a><a href='g%2Fh.gwf'>x</a><a href='sub/'>x</a><a href='sub/'>x</a>\
         <!-- <a href='i.gwf'> --><a href='mailto:j.gwf'>x</a>",
        server.url
    );
    server.hook(move |request, honest| match request.target.as_str() {
        "/top/" if request.method != "PROPFIND" => {
            Response::new(200, page.clone()).with("Content-Type", "text/html")
        }
        _ => honest,
    });
    assert_eq!(
        gwfs(["ls", &server.at("top/")]).out,
        "@help.txt\n@all\n@channels\n@files\n@info\na:&.gwf\nb.gwf\nsub\n"
    );
}

#[test]
fn a_listing_is_whole_or_fails() {
    let (_scratch, server) = one_frame();
    const UNFINISHED: &str =
        "<x:multistatus xmlns:x='DAV:'><x:response><x:href>/a.gwf</x:href></x:response>";
    let faults: [(&str, Fault, &str); 6] = [
        (
            "GET",
            |_| Response::new(200, "<html>Please log in</html>"),
            "not an index",
        ),
        ("GET", |page| page.cut_at(60), "end of file"),
        (
            "GET",
            |page| page.without("Content-Length").cut_at(60),
            "cut short",
        ),
        (
            "GET",
            |page| page.with("Content-Length", 1 << 30),
            "limit of 128 MiB",
        ),
        (
            "PROPFIND",
            |_| Response::new(207, UNFINISHED),
            "ends before",
        ),
        (
            "PROPFIND",
            |_| Response::new(207, "<a>".repeat(100)),
            "limit of 64 levels",
        ),
    ];
    for (method, fault, cause) in faults {
        server.hook(move |request, honest| {
            if request.method == method {
                fault(honest)
            } else {
                honest
            }
        });
        assert_fails(
            gwfs(["ls", "--timeout=0.5", &server.url]),
            &[&server.url, cause],
        );
    }
}

#[test]
fn endless_folders_are_refused() {
    let (_scratch, server) = one_frame();
    let page: String = (0..200)
        .map(|number| format!("<a href='{number}/'>x</a>"))
        .collect();
    server.hook(move |_, _| Response::new(200, page.clone()).with("Content-Type", "text/html"));
    assert_fails(
        gwfs(["ls", &server.at("@all")]),
        &["limit of 20000 folders"],
    );
}

#[test]
fn a_reply_that_is_not_what_was_asked_for_is_never_data() {
    let scratch = Scratch::with("plain", noise(100_000));
    let server = Server::of(scratch.at(""));
    let faults: [(Fault, &str); 9] = [
        (
            |reply| reply.with("Content-Range", "bytes 1-4096/100000"),
            "Content-Range",
        ),
        (|reply| reply.without("Content-Range"), "Content-Range"),
        (
            |reply| reply.with("Content-Range", "bytes 0-4095/100001"),
            "changed",
        ),
        (|reply| reply.with("ETag", "\"other\""), "changed"),
        (
            |reply| reply.with("Content-Encoding", "gzip"),
            "Content-Encoding gzip",
        ),
        (|reply| reply.cut_at(100), "end of file"),
        (
            |reply| reply.without("Content-Length").cut_at(100),
            "cut after 100 of 4096",
        ),
        (
            |_| Response::new(206, noise(5000)).with("Content-Range", "bytes 0-4095/100000"),
            "longer than",
        ),
        (|_| Response::new(204, ""), "204"),
    ];
    for (fault, cause) in faults {
        server.on_reads(fault);
        assert_fails(
            gwfs(["cat", "--timeout=0.5", &server.at("plain")]),
            &[&server.at("plain"), cause],
        );
    }
}

#[test]
fn passing_failures_are_tried_again() {
    let (_scratch, server) = one_frame();
    let count = AtomicUsize::new(0);
    server.hook(
        move |_, honest| match count.fetch_add(1, Ordering::Relaxed) % 12 {
            0 => Response::new(503, "busy"),
            2 => Response::new(0, ""),
            4 => Response::new(429, ""),
            6 if honest.status == 206 => honest.cut_at(10),
            8 => {
                std::thread::sleep(Duration::from_secs(3));
                honest
            }
            _ => honest,
        },
    );
    assert_eq!(
        Mount::new(server.at(""), "timeout=6").bytes(SAMPLES),
        ramp(409_600, 4 * 4096)
    );
}

#[test]
fn retrying_heeds_retry_after_and_ends_in_time() {
    let (_scratch, server) = one_frame();
    let started = Instant::now();
    server.hook(
        move |_, honest| match started.elapsed() < Duration::from_millis(900) {
            true => Response::new(429, "").with("Retry-After", 1),
            false => honest,
        },
    );
    assert_eq!(gwfs(["ls", &server.at(FRAME)]).code, 0);
    assert!(
        server
            .take_log()
            .iter()
            .filter(|request| request.method == "HEAD")
            .count()
            <= 3
    );
    server.hook(|_, _| Response::new(503, "").with("Retry-After", 3600));
    assert_fails(
        gwfs(["ls", &server.at(FRAME)]),
        &["503", "a wait of 3600 s"],
    );
    assert_eq!(server.take_log().len(), 1);
    server.hook(|_, _| {
        std::thread::sleep(Duration::from_secs(100));
        Response::new(0, "")
    });
    assert_fails(
        gwfs(["ls", "--timeout=1", &server.at(FRAME)]),
        &[&server.at(FRAME), "timed out", "timeout=1"],
    );
}

#[test]
fn each_status_has_its_errno_and_is_not_remembered() {
    let (_scratch, server) = one_frame();
    let mount = Mount::new(server.at(""), "timeout=0.3");
    for (status, errno) in [
        (404, libc::ENOENT),
        (401, libc::EACCES),
        (403, libc::EACCES),
        (500, libc::EIO),
    ] {
        server.hook(move |_, _| Response::new(status, ""));
        assert_eq!(mount.errno(SAMPLES), Some(errno), "{status}");
    }
    assert_mentions(
        &mount.status()["recent_errors"].to_string(),
        &[&server.at(FRAME), "401", "403", "500"],
    );
    server.hook(|_, honest| honest);
    assert_eq!(mount.bytes(SAMPLES), ramp(409_600, 4 * 4096));
}

#[test]
fn a_forbidden_folder_is_left_out_of_all_with_a_word() {
    let (scratch, server) = one_frame();
    scratch.put("closed/X-R-104-4.gwf", ramp_file(104, 4, 4096));
    server.hook(|request, honest| {
        if request.target.starts_with("/closed/") {
            Response::new(403, "")
        } else {
            honest
        }
    });
    let mount = Mount::new(server.at(""), "");
    assert_mentions(&mount.text("@all/errors.txt"), &["closed", "403"]);
    assert_eq!(
        mount.bytes("@all/X-R/channels/X1:A/100..104/data.bin"),
        ramp(409_600, 4 * 4096)
    );
}

#[test]
fn a_replaced_file_is_estale_to_an_open_handle() {
    let scratch = Scratch::with("plain", noise(20 << 20));
    let server = Server::of(scratch.at(""));
    let mount = Mount::new(server.at(""), "");
    let held = fs::File::open(mount.at("plain")).unwrap();
    held.read_exact_at(&mut [0; 100], 0).unwrap();
    scratch.put("plain", vec![7; 20 << 20]);
    assert_eq!(
        held.read_at(&mut [0; 100], 15 << 20)
            .unwrap_err()
            .raw_os_error(),
        Some(libc::ESTALE)
    );
    within(2.0, "the new version", || {
        fs::read(mount.at("plain")).is_ok_and(|bytes| bytes == vec![7; 20 << 20])
    });
    scratch.put("new.txt", "new");
    within(2.0, "a new file", || {
        mount.names("").contains(&"new.txt".into())
    });
}

#[test]
fn a_vector_larger_than_the_cache_is_fetched_once() {
    let values = noise(40 << 20);
    let file = Writer::new(8, false)
        .frame(
            100,
            5.0,
            &[Channel::plain("X1:A", 1048576.0, values.clone()).gzipped()],
        )
        .finish();
    let scratch = Scratch::with("long.gwf", &file);
    let server = Server::of(scratch.at(""));
    let mount = Mount::new(server.at("long.gwf"), "cache-size=1M");
    assert!(mount.bytes("channels/X1:A/data.bin") == values);
    assert!(server.take_bytes_sent() < file.len() + 100_000);
    assert!(
        mount.status()["cache"]["temporary_file_bytes"]
            .as_u64()
            .unwrap()
            > 39 << 20
    );
    assert!(mount.status()["cache"]["block_bytes"].as_u64().unwrap() < 20 << 20);
}

#[test]
fn one_channel_costs_its_own_bytes_and_racing_readers_share_them() {
    let channels: Vec<_> = (0..20)
        .map(|n| Channel::plain(&format!("X1:{n}"), 8192.0, noise(1 << 18)))
        .collect();
    let scratch = Scratch::with(
        FRAME,
        Writer::new(8, false).frame(100, 4.0, &channels).finish(),
    );
    scratch.put("plain", noise(3 << 20));
    let server = Server::of(scratch.at(""));
    let mount = Mount::new(server.at(""), "");
    assert_eq!(
        mount.bytes("X-R-100-4.gwf/channels/X1:7/data.bin"),
        noise(1 << 18)
    );
    // The file has no table of contents, so each of the other channels costs a page or two.
    assert!(server.take_bytes_sent() < (1 << 18) + 22 * 8192);
    let race =
        "for n in 1 2 3 4 5 6; do dd if=plain iflag=direct bs=100K of=/dev/null & done; wait";
    assert_eq!(shell(&mount.point, race).code, 0);
    assert_eq!(server.take_bytes_sent(), 3 << 20);
}

#[test]
fn a_server_that_ignores_range_works_with_a_warning() {
    let (scratch, server) = one_frame();
    scratch.put("plain", noise(30 << 20));
    let folder = scratch.at("");
    server.hook(move |request, honest| match request.is_read() {
        true => Response::new(
            200,
            fs::read(
                folder.join(
                    percent_encoding::percent_decode_str(&request.target[1..])
                        .decode_utf8_lossy()
                        .as_ref(),
                ),
            )
            .unwrap(),
        ),
        false => honest.without("ETag"),
    });
    let mount = Mount::new(server.at(""), "cache-size=1M");
    assert!(mount.bytes("plain") == noise(30 << 20));
    assert_eq!(server.take_bytes_sent(), 30 << 20);
    assert_eq!(mount.bytes(SAMPLES), ramp(409_600, 4 * 4096));
    assert_mentions(
        &mount.status()["recent_errors"].to_string(),
        &[&server.url, "ignores Range"],
    );
}

#[test]
fn redirects_are_followed_within_limits_and_carry_no_password_elsewhere() {
    let (_scratch, mirror) = one_frame();
    let front = Server::of("/nonexistent");
    let target = mirror.url.clone();
    front.hook(move |request, _| {
        Response::new(302, "").with("Location", format!("{target}{}", request.target))
    });
    assert_eq!(
        gwfs(["check", &front.at(FRAME).replace("//", "//me:pw@")]).code,
        0
    );
    assert!(
        front
            .take_log()
            .iter()
            .all(|request| request.header("Authorization") == Some("Basic bWU6cHc="))
    );
    assert!(
        mirror
            .take_log()
            .iter()
            .all(|request| request.header("Authorization").is_none())
    );
    for (location, cause) in [
        ("/again", "limit of 10 redirects"),
        ("file:///etc/passwd", "the scheme file"),
    ] {
        front.hook(move |_, _| Response::new(302, "").with("Location", location));
        assert_fails(gwfs(["ls", &front.at(FRAME)]), &[cause]);
    }
}

#[test]
fn no_secret_is_shown_and_no_token_goes_without_tls() {
    let (scratch, server) = one_frame();
    let (token, log) = (scratch.put("token", "SECRET\n"), scratch.at("log"));
    let url = format!("{}?sig=SECRET", server.at("").replace("//", "//me:SECRET@"));
    let mount = Mount::new(&url, &format!("timeout=0.3,log={}", log.display()));
    assert!(mount.names(FRAME).contains(&"channels".into()));
    assert!(
        server
            .take_log()
            .iter()
            .all(|request| request.target.ends_with("?sig=SECRET"))
    );
    server.hook(|_, _| Response::new(307, "").with("Location", "/elsewhere?authz=SECRET"));
    assert_eq!(mount.errno("other.gwf"), Some(libc::EIO));
    let list = scratch.put(
        "a.lcf",
        format!("{url}\nroot://me:SECRET@host/a.gwf?SECRET\nhttp://me:SECRET@:x/a.gwf\n"),
    );
    let mut shown = vec![
        mount.status().to_string(),
        fs::read_to_string(log).unwrap(),
        fs::read_to_string("/proc/self/mountinfo").unwrap(),
        Mount::new(&list, "").text("errors.txt"),
        Mount::new(&list, "remote").text("errors.txt"),
    ];
    for words in [
        &["ls", &url, &url][..],
        &["tree", &url],
        &["cat", &url],
        &["check", "--json", &url],
    ] {
        let ran = gwfs(words);
        shown.push(ran.out + &ran.err);
    }
    for text in shown {
        assert!(
            text.contains("http://") && !text.contains("SECRET"),
            "{text}"
        );
    }
    server.take_log();
    server.hook(|_, _| Response::new(401, ""));
    assert_fails(
        gwfs([
            "ls",
            "--token-file",
            token.to_str().unwrap(),
            &server.at(FRAME),
        ]),
        &["401", "only over TLS"],
    );
    assert!(
        server
            .take_log()
            .iter()
            .all(|request| request.header("Authorization").is_none())
    );
}

#[test]
fn the_proxy_variables_are_honoured() {
    let (_scratch, server) = one_frame();
    let proxy = Server::of("/nonexistent");
    proxy.hook(|_, _| Response::new(403, ""));
    let through = |more: &str| {
        shell(
            "/",
            &format!(
                "http_proxy={} {more} $GWFS ls {}",
                proxy.url,
                server.at(FRAME)
            ),
        )
    };
    assert_eq!(through("no_proxy= NO_PROXY=").code, 1);
    assert_eq!(proxy.take_log()[0].target, server.at(FRAME));
    assert!(server.take_log().is_empty());
    assert_eq!(through("no_proxy=127.0.0.1 NO_PROXY=127.0.0.1").code, 0);
}
