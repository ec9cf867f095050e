"""A server on the loopback address that answers as the Hub does for public data sets."""

import hashlib
import json
import socket
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import datasets
from huggingface_hub import constants


def _digest(content):
    return hashlib.sha1(content).hexdigest()


def _entries(files):
    folders = {path.rsplit("/", depth)[0] for path in files for depth in range(1, path.count("/") + 1)}
    entries = [{"type": "directory", "path": path, "oid": _digest(path.encode()), "size": 0} for path in folders]
    return entries + [{"type": "file", "path": path, "oid": _digest(c), "size": len(c)} for path, c in files.items()]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        parts = [unquote(part) for part in url.path.removeprefix("/api").split("/")[2:]]
        name, kind, revision = "/".join(parts[:2]), *[*parts[2:4], "revision", "main"][:2]
        path = "/".join(parts[4:])
        if (branches := self.server.repositories.get(name)) is None:
            return self._send(404, b"", {"X-Error-Code": "RepoNotFound"})
        commits = {branch: _digest(f"{name}@{branch}".encode()) for branch in branches}
        if not (branch := next((b for b, commit in commits.items() if revision in (b, commit)), None)):
            return self._send(404, b"", {"X-Error-Code": "RevisionNotFound"})
        files, headers = branches[branch], {"X-Repo-Commit": commits[branch]}
        if kind == "revision":
            return self._json({"id": name, "sha": commits[branch], "siblings": [{"rfilename": f} for f in files]})
        if kind == "paths-info":
            asked = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())["paths"]
            return self._json([entry for entry in _entries(files) if entry["path"] in asked])
        prefix = f"{path}/" * bool(path)
        if kind == "tree" and (below := [entry for entry in _entries(files) if entry["path"].startswith(prefix)]):
            is_recursive = "recursive=true" in url.query.lower()
            return self._json([entry for entry in below if is_recursive or "/" not in entry["path"][len(prefix) :]])
        if kind != "resolve" or path not in files:
            return self._send(404, b"", headers | {"X-Error-Code": "EntryNotFound"})
        content, headers["ETag"] = files[path], _digest(files[path])
        if wanted := self.headers["Range"]:
            first, last = wanted.removeprefix("bytes=").split("-")
            return self._send(206, content[int(first) : int(last or len(content)) + 1], headers)
        return self._send(200, content, headers)

    do_HEAD = do_POST = do_GET

    def _json(self, content):
        self._send(200, json.dumps(content).encode(), {"Content-Type": "application/json"})

    def _send(self, status, content, headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content * (self.command != "HEAD"))

    def log_message(self, *_):
        pass


@contextmanager
def serving(repositories, cache, monkeypatch):
    """`repositories` maps a name, a branch and a path to a file's bytes. No request leaves the machine."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    server.repositories, endpoint = repositories, f"http://127.0.0.1:{server.server_port}"
    resolve = socket.getaddrinfo

    def only_loopback(host, *others, **options):
        assert host == "127.0.0.1", f"A request was about to go to {host}."
        return resolve(host, *others, **options)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    monkeypatch.setattr(constants, "ENDPOINT", endpoint)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", endpoint + "/{repo_id}/resolve/{revision}/{filename}")
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(cache))
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
    monkeypatch.setattr(datasets.config, "HF_ENDPOINT", endpoint)
    monkeypatch.setattr(datasets.config, "HUB_DATASETS_URL", endpoint + "/datasets/{repo_id}/resolve/{revision}/{path}")
    monkeypatch.setattr(datasets.config, "SLEEP_TIME_ON_THREADS_SHUTDOWN", 0, raising=False)
    for settings in (constants, datasets.config):
        monkeypatch.setattr(settings, "HF_HUB_OFFLINE", False)
    for name in ("USE_PARQUET_EXPORT", "HF_UPDATE_DOWNLOAD_COUNTS"):  # other hosts serve those
        monkeypatch.setattr(datasets.config, name, False)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
