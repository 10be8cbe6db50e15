"""An MCP server on stdio that answers at once. It ends with its input, or at a call of `crash`."""

import json
import sys

from wire import answer, compact

for line in sys.stdin:
    sent = json.loads(line)
    if sent.get("params", {}).get("name") == "crash":
        sys.exit(1)
    if "id" in sent:
        print(compact(answer(sent)), flush=True)
