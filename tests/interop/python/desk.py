"""A help desk on FastMCP, with sessions, a question to the user, and an app whose tools also run under an alias."""

import os

from fastmcp import Context, FastMCP, FastMCPApp

app = FastMCPApp("tickets")
ran: list[str] = []


@app.tool()
def next_page() -> str:
    ran.append("next_page")
    return "page 2"


@app.tool()
def wipe() -> str:
    ran.append("wipe")
    return "wiped"


server = FastMCP("desk", instructions="Ask before closing a ticket.", providers=[app])


@server.tool
def history() -> str:
    """The app's tools that have run."""
    return ",".join(ran)


@server.tool
async def count(context: Context) -> str:
    """Counts its calls in this session."""
    calls = int(await context.get_state("calls") or 0) + 1
    await context.set_state("calls", calls)
    return str(calls)


@server.tool
async def open_ticket(context: Context) -> str:
    answer = await context.elicit("What is it about?", response_type=str)
    return f"Opened: {answer.data}" if answer.action == "accept" else "Not opened"


if __name__ == "__main__":
    server.run("http", host="127.0.0.1", port=int(os.environ["PORT"]), show_banner=False, log_level="warning")
