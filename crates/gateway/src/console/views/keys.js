// The keys view: the keys under a prefix, as they were at one instant.

import { html } from "../dom.js";
import { shortest, summary, when } from "../format.js";
import { PAGE_ROWS, author, form, keyLink, pagedTable, panel, pin } from "../widgets.js";

const FIELDS = [
  ["prefix", "Prefix", "every key"],
  ["at", "At", "now, -5m, 2026-04-03 02:59"],
];

/** @type {(context: import("../widgets.js").Context) => import("../dom.js").Child} */
export function keysView({ parameters, get }) {
  const filters = form("keys", parameters, FIELDS, "List");
  const { prefix, db } = parameters;
  const row = (entry) => [
    keyLink(entry, { to: entry.updatedAt, db }),
    summary(entry),
    entry.version,
    when(entry.updatedAt),
    author(entry),
    entry.expiresAt && when(entry.expiresAt),
  ];
  const fetchPage = async (cursor) => {
    // Reading the present needs no right to history, so "now" is not replaced with an instant.
    const at = /^(now)?$/i.test(parameters.at ?? "") ? undefined : parameters.at;
    const page = await get("entries", { prefix, at, limit: PAGE_ROWS, cursor });
    if (at) pin(filters, parameters, { at: shortest(page.at) });
    return { rows: page.entries.map(row), cursor: page.cursor };
  };
  const headings = ["Key", "Value", "Version#", "Written", "Writer", "Expires"];
  const nothing = "No live key has this prefix. One that has been deleted shows at an earlier time.";
  const title = parameters.at ? "Alive then" : "Alive now";
  return [html("h1", {}, "Keys"), filters, panel(title, pagedTable({ headings, fetchPage, nothing, parameters }))];
}
