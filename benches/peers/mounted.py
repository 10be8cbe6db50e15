"""FastMCP's proxy for the server at URL, mounted COUNT times. Usage: mounted.py URL COUNT PORT"""

import sys

from fastmcp import FastMCP
from fastmcp.server.providers.proxy import FastMCPProxy, StatefulProxyClient

url, count, port = sys.argv[1:]
server = FastMCP("merged")
for number in range(int(count)):
    proxy = FastMCPProxy(client_factory=StatefulProxyClient(url).new_stateful)
    server.mount(proxy, namespace=f"s{number}" if number else None)
# Plain JSON replies, and neither a banner nor a log line for each call.
server.run("http", host="127.0.0.1", port=int(port), json_response=True, show_banner=False, log_level="error")
