"""The far end of the guests' tests. `/` gives the caller's address, and `/N` sends N Mbit/s for ten minutes at most."""

import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(200)
        self.end_headers()
        self.wfile.write(self.client_address[0].encode())
        rate: int = int(self.path[1:] or 0)
        start: float = time.monotonic()
        for tenth in range(6000 if rate else 0):
            time.sleep(max(0, start + tenth / 10 - time.monotonic()))
            self.wfile.write(bytes(rate * 12_500))


ThreadingHTTPServer(("198.19.0.1", 80), Handler).serve_forever()
