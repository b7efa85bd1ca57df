"""As much of a W&B server as a run needs, on loopback."""

import gzip
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class WandbServer(ThreadingHTTPServer):
    """`runs` has each run's fields and history rows by id. After `outage_after` rows it drops every connection."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.host = f"127.0.0.1:{self.server_port}"
        self.url, self.runs, self.requests, self.outage_after = f"http://{self.host}", {}, [], float("inf")
        self.received = b""
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def is_out(self):
        return sum(len(run["rows"]) for run in self.runs.values()) >= self.outage_after

    def answer(self, query, variables):
        if "upsertBucket" in query:
            name = variables.get("name") or variables["id"]
            run = self.runs.setdefault(name, {"rows": []})
            run.update({key: value for key, value in variables.items() if value})
            project = {"id": "p", "name": run["project"], "entity": {"id": "e", "name": "team"}}
            bucket = {"id": name, "name": name, "displayName": run.get("displayName"), "project": project}
            return {"upsertBucket": {"bucket": bucket, "inserted": True}}
        if "RunResumeStatus" in query:
            return {"model": {"id": "p", "name": variables["project"], "bucket": self._status(variables["name"])}}
        if "createRunFiles" in query:
            files = [{"name": name, "uploadUrl": f"{self.url}/upload"} for name in variables["files"]]
            return {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": files}}
        if "createArtifact(" in query:
            artifact = {"id": "a", "state": "COMMITTED", "artifactSequence": {"latestArtifact": None}}
            return {"createArtifact": {"artifact": artifact}}
        if "ArtifactType" in query:
            return {"project": None}
        viewer = {"id": "u", "entity": "team", "username": "user", "flags": "{}", "teams": {"edges": []}}
        return {"viewer": viewer, "serverInfo": {"features": []}}

    def _status(self, name):
        if name not in self.runs:
            return None
        rows = self.runs[name]["rows"]
        counts = {"historyLineCount": len(rows), "eventsLineCount": 0, "logLineCount": 0}
        tails = {"historyTail": json.dumps([json.dumps(row) for row in rows[-1:]]), "eventsTail": "[]"}
        texts = {"summaryMetrics": "{}", "config": "{}", "wandbConfig": json.dumps({"t": {}})}
        return {"id": name, "name": name, **counts, **tails, **texts}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, server, reply = self.rfile.read(int(self.headers.get("Content-Length", 0))), self.server, {}
        server.requests.append(self.path)
        if server.is_out():
            return
        body = gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body
        server.received += body
        if self.path.endswith("/graphql"):
            request = json.loads(body)
            reply = {"data": server.answer(request["query"], request.get("variables") or {})}
        elif self.path.endswith("/file_stream"):
            lines = json.loads(body).get("files", {}).get("wandb-history.jsonl", {}).get("content", [])
            server.runs[self.path.split("/")[-2]]["rows"] += map(json.loads, lines)
        content = json.dumps(reply).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_PUT = do_GET = do_POST

    def log_message(self, *arguments):
        pass
