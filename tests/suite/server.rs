//! A small web server on loopback, which serves a folder and makes the faults that real servers will not.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// With its query.
    pub target: String,
    headers: Vec<(String, String)>,
    pub connection: usize,
    /// The bytes of the body that it was answered with.
    pub sent: usize,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub fn is_read(&self) -> bool {
        self.method == "GET" && self.header("Range").is_some()
    }
}

#[derive(Default)]
pub struct Response {
    /// With 0, the connection is closed without an answer.
    pub status: u16,
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    /// The connection is closed after the body.
    pub closes: bool,
}

impl Response {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        let len = body.len();
        Self {
            status,
            body,
            ..Self::default()
        }
        .with("Content-Length", len)
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self = self.without(name);
        self.headers.push((name.into(), value.to_string()));
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(own, _)| own != name);
        self
    }

    pub fn cut_at(mut self, len: usize) -> Self {
        self.body.truncate(len);
        Self {
            closes: true,
            ..self
        }
    }
}

/// It gets each request and the honest response, and gives the one to send.
type Hook = Arc<dyn Fn(&Request, Response) -> Response + Send + Sync>;

struct State {
    folder: PathBuf,
    has_webdav: AtomicBool,
    hook: Mutex<Hook>,
    log: Mutex<Vec<Request>>,
}

pub struct Server {
    /// With no slash at its end.
    pub url: String,
    state: Arc<State>,
}

impl Server {
    pub fn of(folder: impl AsRef<Path>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let state = Arc::new(State {
            folder: folder.as_ref().into(),
            has_webdav: AtomicBool::new(false),
            hook: Mutex::new(Arc::new(|_, honest| honest)),
            log: Mutex::default(),
        });
        let shared = state.clone();
        std::thread::spawn(move || {
            for (number, stream) in listener.incoming().enumerate() {
                let state = shared.clone();
                // An error here is a client that has hung up.
                std::thread::spawn(move || converse(&state, stream.unwrap(), number).ok());
            }
        });
        Self { url, state }
    }

    pub fn at(&self, path: &str) -> String {
        format!("{}/{path}", self.url)
    }

    pub fn speak_webdav(&self) {
        self.state.has_webdav.store(true, Ordering::Relaxed);
    }

    pub fn hook(&self, hook: impl Fn(&Request, Response) -> Response + Send + Sync + 'static) {
        *self.state.hook.lock().unwrap() = Arc::new(hook);
    }

    /// As `hook`, for the requests that ask for a range.
    pub fn on_reads(&self, hook: impl Fn(Response) -> Response + Send + Sync + 'static) {
        self.hook(move |request, honest| {
            if request.is_read() {
                hook(honest)
            } else {
                honest
            }
        });
    }

    /// The requests since the last call.
    pub fn take_log(&self) -> Vec<Request> {
        std::mem::take(&mut self.state.log.lock().unwrap())
    }

    pub fn take_bytes_sent(&self) -> usize {
        self.take_log().iter().map(|request| request.sent).sum()
    }
}

fn converse(state: &State, mut stream: TcpStream, connection: usize) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let mut lines = BufReader::new(stream.try_clone()?).lines();
    while let Some(first) = lines.next().transpose()? {
        let words: Vec<&str> = first.split(' ').collect();
        let mut headers = Vec::new();
        while let Some((name, value)) = lines
            .next()
            .transpose()?
            .unwrap_or_default()
            .split_once(": ")
        {
            headers.push((name.to_owned(), value.to_owned()));
        }
        let mut request = Request {
            method: words[0].into(),
            target: words[1].into(),
            headers,
            connection,
            sent: 0,
        };
        let hook = state.hook.lock().unwrap().clone();
        let mut response = hook(&request, honest_response(state, &request));
        if request.method == "HEAD" {
            response.body.clear();
        }
        request.sent = response.body.len();
        state.log.lock().unwrap().push(request);
        if response.status == 0 {
            break;
        }
        let mut head = format!("HTTP/1.1 {} X\r\n", response.status);
        for (name, value) in &response.headers {
            head += &format!("{name}: {value}\r\n");
        }
        stream.write_all(&[head.as_bytes(), b"\r\n", &response.body].concat())?;
        if response.closes {
            break;
        }
    }
    Ok(())
}

fn honest_response(state: &State, request: &Request) -> Response {
    let target = request.target.split('?').next().unwrap();
    let path = state
        .folder
        .join(&*percent_decode_str(&target[1..]).decode_utf8_lossy());
    let Ok(metadata) = fs::metadata(&path) else {
        return Response::new(404, "");
    };
    if request.method == "PROPFIND" {
        return match state.has_webdav.load(Ordering::Relaxed) {
            true => multistatus(target, &path, request.header("Depth") == Some("1")),
            false => Response::new(405, ""),
        };
    }
    if metadata.is_dir() {
        return if target.ends_with('/') {
            index_page(&path)
        } else {
            Response::new(301, "").with("Location", format!("{target}/"))
        };
    }
    let response = match request.header("Range") {
        None if request.method == "HEAD" => {
            Response::new(200, "").with("Content-Length", metadata.len())
        }
        None => Response::new(200, fs::read(&path).unwrap()),
        Some(range) => {
            let (first, last) = range["bytes=".len()..].split_once('-').unwrap();
            let (first, last): (u64, u64) = (first.parse().unwrap(), last.parse().unwrap());
            if first >= metadata.len() {
                return Response::new(416, "");
            }
            let last = last.min(metadata.len() - 1);
            let mut body = vec![0; (last + 1 - first) as usize];
            std::os::unix::fs::FileExt::read_exact_at(
                &fs::File::open(&path).unwrap(),
                &mut body,
                first,
            )
            .unwrap();
            Response::new(206, body).with(
                "Content-Range",
                format!("bytes {first}-{last}/{}", metadata.len()),
            )
        }
    };
    response.with(
        "ETag",
        format!("\"{}.{}\"", metadata.mtime(), metadata.mtime_nsec()),
    )
}

fn index_page(folder: &Path) -> Response {
    let mut page = String::from("<html><title>Index of it</title><body><a href=\"../\">up</a>");
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name =
            utf8_percent_encode(entry.file_name().to_str().unwrap(), NON_ALPHANUMERIC).to_string();
        let slash = if entry.path().is_dir() { "/" } else { "" };
        page += &format!("<a href=\"{name}{slash}\">x</a>\n");
    }
    Response::new(200, page + "</body></html>").with("Content-Type", "text/html")
}

fn multistatus(target: &str, path: &Path, with_entries: bool) -> Response {
    let mut resources = vec![(target.to_owned(), path.to_owned())];
    if with_entries {
        for entry in fs::read_dir(path).unwrap().map(Result::unwrap) {
            let name = entry.file_name().into_string().unwrap();
            resources.push((
                format!("{target}{}", utf8_percent_encode(&name, NON_ALPHANUMERIC)),
                entry.path(),
            ));
        }
    }
    let mut text = String::from("<multistatus xmlns='DAV:'>");
    for (href, path) in resources {
        let metadata = path.metadata().unwrap();
        let kind = if metadata.is_dir() {
            "<collection/>"
        } else {
            ""
        };
        text += &format!(
            "<response><href>{href}</href><propstat><prop><resourcetype>{kind}</resourcetype>\
             <getcontentlength>{}</getcontentlength><getlastmodified>{}</getlastmodified></prop></propstat></response>",
            metadata.len(),
            httpdate::fmt_http_date(metadata.modified().unwrap())
        );
    }
    Response::new(207, text + "</multistatus>")
}
