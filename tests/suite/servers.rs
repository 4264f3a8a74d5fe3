//! What real servers do, played by our own: queries, login pages, odd listings, redirects, and what is remembered.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::remote::{FRAME, SAMPLES, assert_fails, noise, one_frame};
use crate::server::{Request, Response, Server};
use crate::support::*;
use gwfs_testing::write::frame::ramp_file;
use gwfs_testing::write::ramp;

fn html(page: impl Into<Vec<u8>>) -> Response {
    Response::new(200, page).with("Content-Type", "text/html")
}

fn redirect(status: u16, location: impl ToString) -> Response {
    Response::new(status, "").with("Location", location)
}

/// A server whose top folder has this index page.
fn serve_page(page: impl Fn() -> Response + Send + Sync + 'static) -> (Scratch, Server) {
    let (scratch, server) = one_frame();
    server.hook(move |request, honest| match request.target.as_str() {
        "/" if request.method == "GET" => page(),
        _ => honest,
    });
    (scratch, server)
}

fn count(log: &[Request], method: &str) -> usize {
    log.iter()
        .filter(|request| request.method == method)
        .count()
}

#[test]
fn urls_that_differ_in_their_query_are_two_files() {
    let scratch = Scratch::with("1", ramp_file(100, 4, 2));
    scratch.put("2", ramp_file(104, 4, 2));
    scratch.put("3", &ramp_file(108, 4, 2)[..200]);
    let (store, front) = (Server::of(scratch.at("")), Server::of("/nonexistent"));
    let files = store.url.clone();
    front.hook(
        move |request, honest| match request.target.split_once("?SECRET=") {
            Some(("/get.gwf", id)) => redirect(307, format!("{files}/{id}")),
            _ => honest,
        },
    );
    let [first, second, cut, absent] =
        [1, 2, 3, 4].map(|id| front.at(&format!("get.gwf?SECRET={id}")));
    let list = scratch.put(
        "a.lcf",
        format!("X R 100 4 {first}\nX R 104 4 {second}\nX R 100 4 {first}\n"),
    );
    let mount = Mount::new(&list, "remote");
    assert_eq!(mount.names(""), root_with(&["get.gwf", "get.gwf~2"]));
    assert_eq!(mount.bytes("get.gwf/channels/X1:A/data.bin"), ramp(200, 8));
    assert_eq!(
        mount.bytes("get.gwf~2/channels/X1:A/data.bin"),
        ramp(208, 8)
    );
    assert_eq!(
        mount.bytes("@all/X-R/channels/X1:A/100..108/data.bin"),
        ramp(200, 16)
    );
    let checked = gwfs(["check", &first, &cut]);
    assert_mentions(
        &checked.out,
        &["2 checked, 1 damaged", &front.at("get.gwf")],
    );

    let list = scratch.put("b.lcf", format!("{absent}\n"));
    let missing = gwfs(["check", "--remote", list.to_str().unwrap()]).out;
    assert_mentions(&missing, &[&front.at("get.gwf")]);
    let source = Mount::new(&first, "").status()["source"].to_string();
    for shown in [checked.out, missing, source, gwfs(["ls", &absent]).err] {
        assert!(!shown.contains("SECRET") && !shown.contains('@'), "{shown}");
    }
}

#[test]
fn links_that_differ_in_their_query_are_told() {
    let (_scratch, server) =
        serve_page(|| html("<a href='get.gwf?id=1'>a</a><a href='get.gwf?id=2'>b</a></html>"));
    assert_mentions(
        &gwfs(["ls", &server.url]).err,
        &["get.gwf differ only in their query"],
    );
}

#[test]
fn an_etag_without_a_time_is_not_taken_for_a_version() {
    // XRootD 6 answers HEAD so, for folders too.
    let scratch = Scratch::with("folder/plain", "old");
    let server = Server::of(scratch.at(""));
    server.speak_webdav();
    server.hook(
        |request, honest| match (request.method.as_str(), honest.status) {
            ("HEAD", 200 | 301) => Response::new(200, "")
                .with("Content-Length", 3)
                .with("ETag", "\"inode\""),
            (_, 206) => honest.with("ETag", "\"inode\""),
            _ => honest,
        },
    );
    let mount = Mount::new(server.at(""), "");
    assert_eq!(mount.text("folder/plain"), "old");
    let rewritten = fs::File::options()
        .write(true)
        .open(scratch.at("folder/plain"))
        .unwrap();
    rewritten.write_all_at(b"new", 0).unwrap();
    rewritten
        .set_modified(std::time::UNIX_EPOCH + std::time::Duration::from_secs(1 << 30))
        .unwrap();
    within(2.0, "the rewrite", || {
        fs::read(mount.at("folder/plain")).is_ok_and(|bytes| bytes == b"new")
    });
}

#[test]
fn a_login_page_is_neither_a_folder_nor_a_file() {
    const LOGIN: &str = "<html><title>Sign in</title><a href='help.html'>help</a></html>";
    let (_scratch, server) = one_frame();
    server.hook(|request, _| match request.target.as_str() {
        "/login/" if request.method == "PROPFIND" => Response::new(405, ""),
        "/login/" => html(LOGIN),
        _ => redirect(302, "/login/"),
    });
    for path in ["", "data/", "notes.txt"] {
        let command = if path == "notes.txt" { "cat" } else { "ls" };
        assert_fails(gwfs([command, &server.at(path)]), &["may be a login page"]);
    }
    assert_eq!(gwfs(["check", &server.at("data/")]).code, 1);
    let (_scratch, in_place) = serve_page(|| html(format!("<input TYPE=Password>{LOGIN}")));
    assert_fails(gwfs(["ls", &in_place.url]), &["may be a login page"]);
}

#[test]
fn the_first_of_several_pages_is_not_the_folder() {
    const START: &str = "<title>Index of /</title><a href='a.gwf'>a</a>";
    let pages: [fn() -> Response; 4] = [
        || html(format!("{START}<a href='?after=a' rel='next'>more</a>")),
        || html(format!("<link rel='nofollow NEXT' href='/2'>{START}")),
        || html(format!("{START}<a href='?sort=name&amp;page=2'>2</a>")),
        || html(START).with("Link", "</?p=2>; rel=\"next\""),
    ];
    for page in pages {
        let (_scratch, server) = serve_page(page);
        assert_fails(gwfs(["ls", &server.url]), &["further pages"]);
    }
    let (_scratch, server) =
        serve_page(|| html(format!("{START}<a href='?page=1&offset=0'>1</a>")));
    assert_eq!(
        gwfs(["ls", &server.url]).out,
        "@help.txt\n@all\n@channels\n@files\n@info\na.gwf\n"
    );
}

#[test]
fn an_empty_folder_that_is_titled_by_its_name_is_empty() {
    for title in ["empty one", "/empty one"] {
        let (scratch, server) = one_frame();
        fs::create_dir(scratch.at("empty one")).unwrap();
        server.hook(move |request, honest| match request.target.as_str() {
            "/empty%20one/" => html(format!(
                "<title>{title}</title><a href='..'>up</a><a href='?sort=name'>x</a>"
            )),
            _ => honest,
        });
        assert_eq!(gwfs(["ls", &server.at("@all")]).out, "X-R\n");
    }
}

#[test]
fn a_name_that_is_too_long_is_left_out_and_told() {
    let (long, longest_shown) = ("n".repeat(5000), "m".repeat(1024));
    let shown = longest_shown.clone();
    let (_scratch, server) = serve_page(move || {
        html(format!(
            "<a href='{long}.gwf'></a><a href='{FRAME}'></a><a href='{}/'></a>",
            shown
        ))
    });
    let mount = Mount::new(server.at(""), "");
    assert_eq!(mount.names(""), root_with(&[FRAME, &longest_shown]));
    for told in [
        mount.status()["recent_errors"].to_string(),
        mount.text("@all/errors.txt"),
        gwfs(["check", &server.url]).out,
    ] {
        assert_mentions(&told, &["nnn...", "limit of 1024 bytes"]);
    }
}

#[test]
fn a_reply_within_the_limits_is_parsed_within_the_memory_bound() {
    const START: &str = "<multistatus xmlns='DAV:'><response><href>/";
    let many = |part: &str| part.repeat((60 << 20) / part.len());
    let links: String = (0..500_000)
        .map(|n| {
            format!(
                "<a href='X-SOME_LONG_FRAME_TYPE_NAME-{}-1.gwf'>x</a>\n",
                1_400_000_000 + n
            )
        })
        .collect();
    let long_names: String = (0..60_000)
        .map(|n| format!("<a href='{n:01000}'>"))
        .collect();
    let deep_hrefs = many(&format!(
        "<response><href>{}</href></response>",
        "/a".repeat(20_000)
    ));
    let replies = [
        (200, many("\u{1}"), Err("one tag or text passes the limit")),
        (200, many("<a href='x/'>"), Ok(7)),
        (200, long_names, Err("in their names")),
        (200, links, Ok(500_006)),
        (
            207,
            format!("{START}{}</href></response></multistatus>", many("a/")),
            Err("one tag or text passes the limit"),
        ),
        (
            207,
            format!("{START}{}</href></response></multistatus>", many("&amp;")),
            Err("one tag or text passes the limit"),
        ),
        (
            207,
            format!("{START}</href></response>{deep_hrefs}</multistatus>"),
            Ok(6),
        ),
    ];
    for (status, body, expected) in replies {
        let (_scratch, server) = one_frame();
        server.hook(
            move |request, honest| match (request.method.as_str(), status) {
                ("GET", 200) => html(body.clone()),
                ("PROPFIND", 207) => Response::new(207, body.clone()),
                _ => honest,
            },
        );
        let mount = Mount::new(server.at(""), "cache-size=16M");
        match expected {
            Ok(entries) => assert_eq!(mount.names("").len(), entries),
            Err(cause) => {
                assert_ne!(shell(&mount.point, "ls").code, 0, "{cause}");
                assert_mentions(&mount.status()["recent_errors"].to_string(), &[cause]);
            }
        }
        assert!(
            mount.memory("VmHWM") < (16 + 128) * MIB,
            "{expected:?}: {}",
            mount.memory("VmHWM")
        );
    }
}

#[test]
fn a_propfind_reply_keeps_every_name_whatever_its_encoding() {
    // The characters of two bytes come to lie across every boundary at which the reply is decoded.
    let name = "é".repeat(100);
    let mut body =
        b"<multistatus xmlns='DAV:'><response><href>/caf\xe9.gwf</href></response>".to_vec();
    for number in 0..1000 {
        body.extend(
            format!("<response><href>/{name}{number}</href><collection/></response>").bytes(),
        );
    }
    let (_scratch, server) = one_frame();
    server.hook(
        move |request, honest| match (request.method.as_str(), request.target.as_str()) {
            ("PROPFIND", "/") => Response::new(207, [&body[..], b"</multistatus>"].concat()),
            _ => honest,
        },
    );
    assert_eq!(gwfs(["ls", &server.url]).out.matches(&name).count(), 1000);
}

#[test]
fn a_parent_that_answers_as_an_api_does_not_hide_its_files() {
    let scratch = Scratch::with(&format!("my.bucket/v1/{FRAME}"), ramp_file(100, 4, 2));
    scratch.put("my.bucket/v1/plain.txt", "text");
    let server = Server::of(scratch.at(""));
    for (kind, body, has_length) in [
        ("application/xml", "<ListBucketResult/>", true),
        ("application/json", "{}", false),
    ] {
        server.hook(
            move |request, honest| match request.target.trim_end_matches('/') {
                "/my.bucket" | "/my.bucket/v1" => {
                    let reply = Response::new(200, body.repeat(1000)).with("Content-Type", kind);
                    if has_length {
                        reply
                    } else {
                        reply.without("Content-Length").cut_at(usize::MAX)
                    }
                }
                _ => honest,
            },
        );
        let plain = gwfs(["cat", &server.at("my.bucket/v1/plain.txt")]);
        assert_eq!((plain.out.as_str(), plain.err.as_str()), ("text", ""));
        let listed = gwfs(["ls", &server.at(&format!("my.bucket/v1/{FRAME}/channels"))]);
        assert_eq!(listed.out, "X1:A\n", "{}", listed.err);
        assert_fails(
            gwfs(["cat", &server.at("my.bucket/v1/plain.txt/x")]),
            &["not a directory"],
        );
    }
}

#[test]
fn a_stored_encoding_a_dropped_propfind_and_a_short_range_all_give_the_data() {
    let scratch = Scratch::with("a.txt.gz", noise(300_000));
    let server = Server::of(scratch.at(""));
    let quirks: [fn(&Request, Response) -> Response; 3] = [
        |request, honest| match request.target.ends_with(".gz") {
            true => honest.with("Content-Encoding", "x-gzip"),
            false => honest,
        },
        |request, honest| match request.method.as_str() {
            "PROPFIND" => Response::new(0, ""),
            _ => honest,
        },
        |request, mut honest| {
            let Some(range) = request.header("Range").filter(|_| honest.body.len() > 1000) else {
                return honest;
            };
            let first: usize = range["bytes=".len()..]
                .split('-')
                .next()
                .unwrap()
                .parse()
                .unwrap();
            honest.body.truncate(1000);
            honest.with("Content-Length", 1000).with(
                "Content-Range",
                format!("bytes {first}-{}/300000", first + 999),
            )
        },
    ];
    for quirk in quirks {
        server.hook(quirk);
        let mount = Mount::new(server.at(""), "timeout=10");
        assert_eq!(mount.names(""), root_with(&["a.txt.gz"]));
        assert!(mount.bytes("a.txt.gz") == noise(300_000));
    }
}

#[test]
fn a_refusal_of_propfind_is_remembered_and_a_part_with_webdav_still_lists() {
    let (scratch, server) = one_frame();
    for number in 0..20 {
        scratch.put(&format!("{number}/plain.txt"), "text");
    }
    let mount = Mount::new(server.at(""), "");
    assert_eq!(mount.names("@all"), ["X-R"]);
    assert_eq!(mount.text("7/plain.txt"), "text");
    assert_eq!(count(&server.take_log(), "PROPFIND"), 1);
    server.speak_webdav();
    server.hook(
        |request, honest| match request.method == "GET" && request.target.ends_with('/') {
            true => Response::new(403, ""),
            false => honest,
        },
    );
    assert_eq!(mount.names("7"), ["plain.txt"]);
}

#[test]
fn a_redirect_is_followed_once_for_as_long_as_it_is_valid() {
    let bytes = noise(12 << 20);
    let scratch = Scratch::with("plain", &bytes);
    for (status, caching, is_kept) in [
        (301, "", true),
        (302, "", true),
        (307, "max-age=60", true),
        (308, "no-store", false),
        (302, "max-age=0", false),
    ] {
        let (store, front) = (Server::of(scratch.at("")), Server::of("/nonexistent"));
        // The store takes only the signature that the front gives now.
        let signature = Arc::new(AtomicUsize::new(0));
        let (files, given, taken) = (store.url.clone(), signature.clone(), signature.clone());
        front.hook(move |request, _| {
            let target = format!("{files}{}?{given:?}", request.target);
            redirect(status, target).with("Cache-Control", caching)
        });
        store.hook(
            move |request, honest| match request.target.ends_with(&format!("?{taken:?}")) {
                true => honest,
                false => Response::new(403, ""),
            },
        );
        let view = View::of(front.at(""), "refresh=never");
        let file = view.0.file("plain").unwrap();
        for number in 0..10 {
            if number == 5 {
                signature.fetch_add(1, Ordering::Relaxed);
            }
            let mut piece = [0; 100];
            file.read_at(number << 20, &mut piece).unwrap();
            assert_eq!(piece, bytes[(number << 20) as usize..][..100]);
        }
        let reads = count(&front.take_log(), "GET");
        assert!(
            if is_kept { reads <= 2 } else { reads >= 10 },
            "{status} {caching}: {reads}"
        );
    }
}

#[test]
fn listing_a_folder_keeps_the_inodes_below_it() {
    let (scratch, server) = one_frame();
    scratch.put("sub/plain.txt", "text");
    let mount = Mount::new(server.at(""), "");
    let inodes = || {
        ["sub", "sub/plain.txt", FRAME, SAMPLES]
            .map(|path| mount.at(path).metadata().unwrap().ino())
    };
    let before = inodes();
    let after_listing = shell(mount.at("sub"), "ls .. >/dev/null; readlink /proc/self/cwd").out;
    assert_eq!(after_listing.trim_end(), mount.at("sub").to_str().unwrap());
    for folder in ["", "sub", ""] {
        mount.names(folder);
        assert_eq!(inodes(), before);
    }
    assert_eq!(mount.text("sub/plain.txt"), "text");
}

#[test]
fn a_url_in_the_wrong_place_or_mistyped_shows_no_secret() {
    const URL: &str = "http://me:SECRET@127.0.0.1:1/x?SECRET";
    let scratch = Scratch::with("a.lcf", "https:/me:SECRET@host/a.gwf?SECRET\n");
    let errors = scratch.at("a.lcf/errors.txt").display().to_string();
    for words in [
        &["tree", URL, URL][..],
        &[URL],
        &["ls", "--depth", URL],
        &["tree", "--depth", URL, "."],
        &["ls", "-o", URL],
        &["unmount", URL],
        &["ls", "https:/host/x?SECRET"],
        &["check", "https//me:SECRET@host/x"],
        &["cat", &errors],
    ] {
        let ran = gwfs(words);
        let said = ran.out + &ran.err;
        assert!(
            !said.is_empty() && !said.contains("SECRET"),
            "{words:?}: {said}"
        );
    }
    assert_mentions(&gwfs(["ls", "https:/host/x"]).err, &["two slashes"]);
}

#[test]
fn a_list_that_cannot_be_used_tells_why_and_what_to_do() {
    let scratch = Scratch::new();
    for (line, cause) in [
        ("http://127.0.0.1:1/H-H1_LOSC-100-4.hdf5", "format=\"gwf\""),
        ("http://127.0.0.1:1/X-R-100-4.gwf", "give --remote"),
        (
            "X-R-100-4.gwf file:///x/X-R-100-4.gwf pool=\"local\"",
            "Pegasus",
        ),
    ] {
        scratch.put("urls.txt", format!("{line}\n"));
        for script in [
            "$GWFS ls urls.txt",
            "$GWFS cat urls.txt/@all/X-R/files.txt",
            "$GWFS cat urls.txt/X-R-100-4.gwf/header.json",
            "$GWFS check urls.txt",
            "$GWFS mount urls.txt mnt && $GWFS unmount mnt",
        ] {
            let ran = shell(scratch.at(""), script);
            assert_mentions(&format!("{script}: {}{}", ran.out, ran.err), &[cause]);
        }
    }
}
