// The revert view: previews a revert of a prefix at one instant, asks for confirmation, and shows
// progress.

import { pages } from "../api.js";
import { fill, html } from "../dom.js";
import { badge, count, data, decode, shortest, summary, when } from "../format.js";
import { applyPages, confirmation } from "../repair.js";
import { link } from "../route.js";
import { PAGE_ROWS, author, empty, form, keyLink, loading, pagedRows, pagedTable, panel, pin, problem } from "../widgets.js";

/** @typedef {import("../widgets.js").Context} Context */
/** @typedef {import("../dom.js").Child} Child */
/** @typedef {Record<"restore" | "recreate" | "remove" | "skip", number>} Counts */

const FIELDS = [
  ["prefix", "Prefix", "every key"],
  ["at", "Back to", "-5m, 2026-04-03 02:59"],
  ["writer", "Only if last written by", "anyone"],
];
const TOTALS = { restore: "overwritten, to restore", recreate: "deleted, to recreate", remove: "made since, to remove", skip: "to skip" };
const REASONS = {
  skip_changed: "changed meanwhile",
  skip_other_writer: "another wrote it last",
  left_half_done: "changed before all its members were back: revert it again",
};
const LISTED_SKIPS = 10_000;

/** @type {(context: Context) => Child} */
export function revertView(context) {
  const fields = "key" in context.parameters ? FIELDS.with(0, ["key", "Only the key", ""]) : FIELDS;
  const filters = form("revert", context.parameters, fields, "Preview");
  const hint = "Choose a time to go back to. You will see what would change before anything does.";
  const body = context.parameters.at ? loading(html("div"), () => preview(context, filters)) : panel("Preview", empty(hint));
  return [html("h1", {}, "Revert"), filters, body];
}

/** @type {(counts: Counts, changes: any[]) => void} */
function tally(counts, changes) {
  for (const { action } of changes) counts[action in REASONS ? "skip" : action]++;
}

/** @type {(counts: Counts) => number} */
function changed({ restore, recreate, remove }) {
  return restore + recreate + remove;
}

/** @type {(context: Context, filters: HTMLFormElement) => Promise<Child>} */
async function preview({ parameters, get }, filters) {
  const { key, writer, skipCompacted, db } = parameters;
  const keys = { key, prefix: key === undefined ? (parameters.prefix ?? "") : undefined, writer, skipCompacted, db };
  const first = await get("revert", { ...keys, at: parameters.at, limit: 1 }).catch((refusal) => {
    if (!refusal.message.endsWith("can be reverted")) throw refusal;
    return refusal;
  });
  if (first instanceof Error) {
    const rest = link("revert", { ...parameters, skipCompacted: "true" });
    return [problem(new Error(first.message)), html("p", {}, html("a", { href: rest }, "Preview the other keys"))];
  }
  const { at, asOf, compacted } = first;
  pin(filters, parameters, { at: shortest(at) });
  const revert = { ...keys, at, asOf };

  const row = (change) => [
    badge(change.action in REASONS ? "skip" : change.action),
    keyLink(change, { from: change.target?.updatedAt, to: change.newest.updatedAt, db }),
    [author(change.newest), change.otherWriters && html("div", {}, badge("conflict"), " also takes back ", data(change.otherWriters.join(", ")))],
    change.action === "recreate" && !change.newest.deleted ? html("span", { class: "quiet" }, "expired") : summary(change.newest),
    summary(change.target),
  ];
  const fetchPage = async (cursor) => {
    const page = await get("revert", { ...revert, limit: PAGE_ROWS, cursor });
    return { rows: page.changes.map(row), cursor: page.cursor };
  };
  const nothing = [`Nothing ${key === undefined ? "under this prefix " : ""}differs from `, when(at), "."];
  const list = pagedTable({ headings: ["Action", "Key", "Last writer", "Now", "Then"], fetchPage, nothing });

  const [view, warning, totals] = [html("div"), html("div"), html("div", { class: "totals" })];
  const decision = loading(html("div", { class: "actions" }), async () => {
    const counts = { restore: 0, recreate: 0, remove: 0, skip: 0 };
    let shared = 0;
    for await (const page of pages((cursor) => get("revert", { ...revert, limit: 10_000, cursor }))) {
      tally(counts, page.changes);
      shared += page.changes.filter((change) => change.otherWriters).length;
      const undo = html("a", { href: link("undo", { key, prefix: keys.prefix, after: at, writer, db }) }, "An undo keeps those.");
      fill(warning, shared > 0 && html("p", {}, `In ${count(shared, "key")}, this also takes back other writers' changes. `, undo));
      const figure = ([action, label]) => html("div", {}, html("strong", {}, count(counts[action])), label);
      fill(totals, Object.entries(TOTALS).map(figure));
    }
    const total = changed(counts);
    return total > 0 && confirmation("Revert", count(total, "key"), explanation(revert), () => fill(view, apply(revert, total)));
  });
  const leftOut = compacted.map((prefix) => html("p", {}, "Left out, as its history is gone: ", data(prefix)));
  const title = html("h2", {}, "Preview ", html("span", { class: "quiet" }, "as of ", when(asOf)));
  fill(view, html("section", {}, html("div", { class: "title" }, title, decision), totals, warning, leftOut, list));
  return view;
}

/** @type {(revert: any) => Child} */
function explanation({ key, prefix, at, db = 0 }) {
  const scope = key === undefined ? ["Keys", prefix && [" under ", data(decode(prefix))]] : data(decode(key));
  return [
    html("p", {}, scope, ` in database ${db} will go back to `, when(at), "."),
    html("p", { class: "quiet" }, "Those that have changed since the preview are skipped. A revert can be reverted."),
  ];
}

/** @type {(revert: any, keys: number) => HTMLElement} */
function apply(revert, keys) {
  const bar = html("progress", { max: keys, value: 0, "aria-label": "Keys reverted" });
  const [status, details] = [html("p", { role: "status", tabindex: -1 }, "Reverting…"), html("div")];
  const [counts, skipped] = [{ restore: 0, recreate: 0, remove: 0, skip: 0 }, []];
  const onPage = (page) => {
    tally(counts, page.changes);
    skipped.push(...page.changes.filter(({ newest }) => newest).slice(0, LISTED_SKIPS - skipped.length));
    bar.value = changed(counts);
    fill(status, `Reverting… ${count(changed(counts))} of ${count(keys, "key")}`);
  };
  applyPages({ route: "revert", request: revert, at: revert.at, details, onPage }).then((isFinished) => {
    if (!isFinished) return fill(status, `Stopped after ${count(changed(counts), "key")} or so. Preview again to finish.`);
    bar.value = keys;
    fill(status, html("strong", {}, `Reverted ${count(changed(counts), "key")}, and skipped ${count(counts.skip)}.`));
    details.append(outcome(revert, skipped, counts.skip));
  });
  queueMicrotask(() => status.focus());
  return panel(["Back to ", when(revert.at)], bar, status, details);
}

/** @type {(revert: any, skipped: any[], skips: number) => HTMLElement} */
function outcome({ key, prefix, asOf, skipCompacted, db }, skipped, skips) {
  const row = (change) => [keyLink(change, { db }), REASONS[change.action], author(change.newest), when(change.newest.updatedAt)];
  return html(
    "div",
    {},
    html(
      "p",
      { class: "links" },
      html("a", { href: link("keys", { prefix: prefix ?? key, db }) }, "See the keys"),
      html("a", { href: link("revert", { key, prefix, at: asOf, writer: "console", skipCompacted, db }) }, "Undo this revert…"),
    ),
    skips > 0 && pagedRows(["Skipped", "Why", "Last writer", "Time"], skipped, row),
    skips > skipped.length && html("p", { class: "quiet" }, "A new preview lists the other skipped keys."),
  );
}
