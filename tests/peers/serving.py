"""nginx, Apache, XRootD, Caddy and rclone on loopback, for the tests and the benchmark."""

import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

NGINX = """
load_module /usr/lib/nginx/modules/ngx_http_dav_ext_module.so;
daemon off;
user root;
pid {run}/pid;
error_log {run}/errors;
worker_rlimit_nofile 4096;
events {{ worker_connections 2048; }}
http {{
    log_format counted '$server_port $request_method $request_uri $status $bytes_sent "$http_authorization"';
    access_log {run}/access counted;
    client_body_temp_path {run};
    limit_req_zone $server_port zone=few:1m rate=20r/s;
    types {{ text/html html; }}
    default_type application/octet-stream;
    autoindex on;
    {certificate}
    {servers}
}}
"""

XROOTD = """
all.export / r/o
oss.localroot {folder}
all.adminpath {run}
all.pidpath {run}
xrd.port {port}
xrd.protocol http:{port} libXrdHttp.so
"""

APACHE_MODULES = ["mpm_event", "authz_core", "dir", "mime", "autoindex", "dav", "dav_fs"]
APACHE = """
{modules}
ServerName localhost
Listen 127.0.0.1:{port}
User www-data
Group www-data
PidFile {run}/pid
DefaultRuntimeDir {run}
ErrorLog {run}/errors
DavLockDB {run}/locks
TypesConfig /dev/null
AddEncoding x-gzip .gz
IndexOptions FancyIndexing HTMLTable
DocumentRoot {folder}
<Directory {folder}>
    Options Indexes
    {words}
</Directory>
"""

PORTS_GIVEN = set()


def free_port():
    while True:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        if port not in PORTS_GIVEN:
            PORTS_GIVEN.add(port)
            return port


@contextmanager
def running(command, port):
    """A server, from the moment that it listens."""
    with tempfile.TemporaryFile() as log, subprocess.Popen(command, stdout=log, stderr=log) as server:
        try:
            deadline = time.monotonic() + 20
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                if server.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"{command[0]} did not start: {log.read().decode()}")
                time.sleep(0.02)
            yield
        finally:
            server.terminate()


@dataclass
class Request:
    port: int
    method: str
    target: str
    status: int
    sent: int
    authorization: str


class AccessLog:
    def __init__(self, path):
        self.path = path

    def take(self):
        """The requests since the last call. nginx logs each just after it has answered."""
        time.sleep(0.1)
        fields = [line.split(" ", 5) for line in self.path.read_text().splitlines()]
        self.path.write_text("")
        return [Request(int(p), m, t, int(s), int(b), a.strip('"')) for p, m, t, s, b, a in fields]


@contextmanager
def nginx(servers, certificate=None):
    """`servers` has the directives for each port. With the folder of a certificate, all have TLS."""
    listen = "listen 127.0.0.1:{} backlog=1024" + (" ssl" if certificate else "")
    blocks = "\n".join(f"server {{ {listen.format(port)}; {words} }}" for port, words in servers.items())
    tls = f"ssl_certificate {certificate}/cert.pem; ssl_certificate_key {certificate}/key.pem;" if certificate else ""
    with tempfile.TemporaryDirectory() as run:
        Path(run, "conf").write_text(NGINX.format(run=run, servers=blocks, certificate=tls))
        with running(["nginx", "-c", f"{run}/conf", "-e", f"{run}/errors"], next(iter(servers))):
            yield AccessLog(Path(run, "access"))


@contextmanager
def nginx_of(folder, words=""):
    """Gives its URL and its log."""
    port = free_port()
    with nginx({port: f"root {Path(folder).resolve()}; {words}"}) as log:
        yield f"http://127.0.0.1:{port}", log


@contextmanager
def xrootd_of(folder):
    """It runs as a user of its own, who must be able to read the folder, and listens on every interface."""
    if [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))]:
        raise RuntimeError("XRootD needs a network of its own: use tests/servers/isolated")
    port = free_port()
    with tempfile.TemporaryDirectory() as run:
        Path(run).chmod(0o777)
        Path(run, "conf").write_text(XROOTD.format(folder=folder, run=run, port=port))
        with running(["xrootd", "-R", "xrootd", "-c", f"{run}/conf"], port):
            yield f"http://127.0.0.1:{port}"


@contextmanager
def xrootd_6_of(folder):
    """Debian's XRootD behind a relay that adds the Etag of version 6, which stays the same when a file is rewritten."""
    port = free_port()
    with xrootd_of(folder) as url:
        relay = f"""location / {{ proxy_pass {url}; proxy_pass_header Server; proxy_http_version 1.1;
                                  proxy_buffering off; add_header Etag '"1234"'; }}"""
        with nginx({port: relay}):
            yield f"http://127.0.0.1:{port}"


@contextmanager
def apache_of(folder, words=""):
    """It runs as www-data, who must be able to read the folder."""
    port = free_port()
    modules = "\n".join(f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so" for name in APACHE_MODULES)
    with tempfile.TemporaryDirectory() as run:
        Path(run).chmod(0o777)
        Path(run, "conf").write_text(APACHE.format(modules=modules, folder=folder, run=run, port=port, words=words))
        # NO_DETACH gives it a process group of its own, all of which it ends when it stops.
        with running(["apache2", "-f", f"{run}/conf", "-DNO_DETACH"], port):
            yield f"http://127.0.0.1:{port}"


@contextmanager
def caddy_of(folder):
    port = free_port()
    with tempfile.TemporaryDirectory() as home:
        command = ["caddy", "file-server", "--browse", "--root", folder, "--listen", f"127.0.0.1:{port}"]
        with running(["env", f"XDG_DATA_HOME={home}", f"XDG_CONFIG_HOME={home}", *command], port):
            yield f"http://127.0.0.1:{port}"


@contextmanager
def rclone_of(folder):
    port = free_port()
    words = ["--config", "/dev/null", "--dir-cache-time", "0s", "--addr", f"127.0.0.1:{port}"]
    with running(["rclone", "serve", "http", folder, *words], port):
        yield f"http://127.0.0.1:{port}"


def make_certificate(folder):
    """Writes cert.pem and key.pem for 127.0.0.1, and the ca.pem that signs them."""
    new = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "2"]
    authority = ["-subj", "/CN=test authority", "-keyout", "ca.key", "-out", "ca.pem"]
    own = ["-subj", "/CN=server", "-keyout", "key.pem", "-out", "cert.pem", "-CA", "ca.pem", "-CAkey", "ca.key"]
    own += ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    for words in (authority, own):
        subprocess.run(new + words, cwd=folder, check=True, capture_output=True, timeout=30)
