import type { CallToolResult } from "@modelcontextprotocol/client";
import { useApp, useHostStyles } from "@modelcontextprotocol/ext-apps/react";
import { useState } from "react";
import { createRoot } from "react-dom/client";
import "./style.css";

type Contact = { id: number; name: string; company: string; stage: string };
type Paging = { page_number?: number; page_size?: number };
type Page = { contacts: Contact[]; total?: string; hasNext: boolean };

/** The API answers with a list, which arrives as `result`. Its paging headers follow as text. */
function pageOf(result: CallToolResult): Page | undefined {
  const contacts = (result.structuredContent as { result?: Contact[] } | undefined)?.result;
  const [, block] = result.content;
  const headers = block?.type === "text" ? block.text : "";
  const total = headers.match(/^X-Total-Count: (\d+)/m)?.[1];
  return contacts && { contacts, total, hasNext: headers.includes('rel="next"') };
}

function Contacts() {
  const [paging, setPaging] = useState<Paging>({});
  const [page, setPage] = useState<Page>();
  const [hasFailed, setHasFailed] = useState(false);

  function show(result?: CallToolResult) {
    const next = result && pageOf(result);
    setHasFailed(!next);
    if (next) setPage(next);
    return Boolean(next);
  }

  const { app } = useApp({
    appInfo: { name: "contacts", version: "1.0.0" },
    capabilities: {},
    onAppCreated(app) {
      app.ontoolinput = (input) => setPaging(input.arguments ?? {});
      app.ontoolresult = show;
    },
  });
  useHostStyles(app, app?.getHostContext());

  // The widget holds no token. The host makes the call, and the gateway judges it like any other.
  async function turnTo(page_number: number) {
    const next = { ...paging, page_number };
    const result = await app?.callServerTool({ name: "list_contacts", arguments: next }).catch(() => undefined);
    if (show(result)) setPaging(next);
  }

  const number = paging.page_number ?? 1;
  return (
    <main>
      <header>
        <h1>Contacts</h1>
        <span role="status">{hasFailed ? "The contacts could not be read" : page ? page.total : "Loading…"}</span>
      </header>
      <ul>
        {page?.contacts.map(({ id, name, company, stage }) => (
          <li key={id}>
            <div>
              <strong>{name}</strong>
              <span>{company}</span>
            </div>
            <em className={stage}>{stage}</em>
          </li>
        ))}
      </ul>
      <footer>
        <span>Page {number}</span>
        <button type="button" disabled={number === 1} onClick={() => turnTo(number - 1)}>
          Previous
        </button>
        <button type="button" disabled={!page?.hasNext} onClick={() => turnTo(number + 1)}>
          Next
        </button>
      </footer>
    </main>
  );
}

const root = document.getElementById("root");
if (root) createRoot(root).render(<Contacts />);
