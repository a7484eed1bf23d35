// The undo view: previews taking back one writer's changes, asks for confirmation, and shows progress.

import { call, pages } from "../api.js";
import { fill, html } from "../dom.js";
import { badge, count, data, decode, memberValue, shortest, textOf, when } from "../format.js";
import { applyPages, confirmation } from "../repair.js";
import { link } from "../route.js";
import { PAGE_ROWS, author, empty, form, keyLink, loading, pagedRows, pagedTable, panel, pin } from "../widgets.js";

/** @typedef {import("../widgets.js").Context} Context */
/** @typedef {import("../dom.js").Child} Child */
/** @typedef {Record<"keys" | "changes" | "conflicts", number>} Totals */

const FIELDS = [
  ["writer", "Writer", "a client's name"],
  ["user", "Or user", "a login"],
  ["after", "After", "-5m, 2026-04-03 02:59"],
  ["through", "Through", "now"],
  ["prefix", "Prefix", "every key"],
];
const TOTALS = { changes: "changes to take back", keys: "keys to write", conflicts: "conflicts to leave alone" };
const REASONS = {
  overwritten: "overwritten since",
  built_on: "built on since",
  changed_since: "changed after the preview: preview again",
};
const LISTED_CONFLICTS = 10_000;

/** @type {(context: Context) => Child} */
export function undoView(context) {
  const { parameters } = context;
  const fields = "key" in parameters ? FIELDS.with(-1, ["key", "Only the key", ""]) : FIELDS;
  const filters = form("undo", parameters, fields, "Preview");
  const hint = "Choose a writer or a user, and a time. Everyone else's changes are kept, and you will see a preview first.";
  const isChosen = parameters.after && (parameters.writer || parameters.user);
  const body = isChosen ? loading(html("div"), () => preview(context, filters)) : panel("Preview", empty(hint));
  return [html("h1", {}, "Undo"), filters, body];
}

/** @type {(totals: Totals, conflicts: any[], page: any) => void} */
function tally(totals, conflicts, page) {
  for (const name in TOTALS) totals[name] += page[name];
  conflicts.push(...page.items.filter((item) => item.conflict).slice(0, LISTED_CONFLICTS - conflicts.length));
}

/** @type {(item: any) => Child} */
function part(item) {
  const member = ("member" in item || "memberBase64" in item) && data(textOf(item, "member"));
  return [member, html("span", { class: "quiet" }, item.deadline ? " deadline" : !member && item.type)];
}

/** @type {(item: any, state?: any) => Child} */
function shown(item, state) {
  if (!state) return html("span", { class: "quiet" }, "none");
  if (item.deadline) return when(state.expiresAt);
  if (item.type === "set") return "present";
  return item.type === "list" ? `at index ${state.value}` : data(memberValue(state));
}

/** @type {(conflicts: any[], total: number, db?: string) => Child} */
function conflictList(conflicts, total, db) {
  const row = (item) => [keyLink(item, { db }), part(item), REASONS[item.conflict.reason], author(item.conflict), when(item.conflict.time)];
  return [
    conflicts.length > 0 && pagedRows(["Left alone", "Part", "Why", "By", "Time"], conflicts, row),
    total > conflicts.length && html("p", { class: "quiet" }, "To see the other conflicts, narrow the prefix."),
  ];
}

/** @type {(context: Context, filters: HTMLFormElement) => Promise<Child>} */
async function preview({ parameters, get }, filters) {
  const { key, writer, user, db } = parameters;
  const selection = { key, prefix: key === undefined ? (parameters.prefix ?? "") : undefined, writer, user, db };
  const { after, through, asOf } = await get("undo", { ...selection, after: parameters.after, through: parameters.through, limit: 1 });
  pin(filters, parameters, { after: shortest(after), through: shortest(through) });
  const undo = { ...selection, after, through, asOf };

  const action = (item) => (item.deadline || (item.now && item.after) ? "restore" : item.after ? "add" : "remove");
  const row = (item) => [badge(action(item)), keyLink(item, { db }), part(item), shown(item, item.now), shown(item, item.after)];
  const fetchPage = async (cursor) => {
    const page = await get("undo", { ...undo, limit: PAGE_ROWS, cursor });
    return { rows: page.items.filter((item) => !item.conflict).map(row), cursor: page.cursor };
  };
  const list = pagedTable({ headings: ["Action", "Key", "Part", "Now", "After the undo"], fetchPage, nothing: "There is nothing to take back." });

  const [view, figures, leftAlone] = [html("div"), html("div", { class: "totals" }), html("div", { id: "conflicts" })];
  const decision = loading(html("div", { class: "actions" }), async () => {
    const [totals, conflicts] = [{ keys: 0, changes: 0, conflicts: 0 }, []];
    for await (const page of pages((cursor) => get("undo", { ...undo, limit: 50_000, cursor }))) {
      tally(totals, conflicts, page);
      const figure = ([name, label]) => html("div", {}, html("strong", {}, count(totals[name])), label);
      fill(figures, Object.entries(TOTALS).map(figure));
    }
    fill(leftAlone, conflictList(conflicts, totals.conflicts, db));
    const explanation = [
      html("p", {}, "The changes of ", data(decode(writer ?? user)), ` will be taken back in ${count(totals.keys, "key")} of database ${db ?? 0}.`),
      html("p", { class: "quiet" }, "Writes that come after the preview are kept too. An undo can be undone."),
    ];
    return totals.changes > 0 && confirmation("Undo", count(totals.changes, "change"), explanation, () => fill(view, apply(undo, totals.keys)));
  });
  const title = html("h2", {}, "Preview ", html("span", { class: "quiet" }, "as of ", when(asOf)));
  fill(view, html("section", {}, html("div", { class: "title" }, title, decision), figures, leftAlone, html("div", { id: "changes" }, list)));
  return view;
}

/** @type {(undo: any, keys: number) => HTMLElement} */
function apply(undo, keys) {
  const { key, prefix, asOf, db } = undo;
  const bar = html("progress", { max: keys, value: 0, "aria-label": "Keys written" });
  const [status, details] = [html("p", { role: "status", tabindex: -1 }, "Undoing…"), html("div")];
  const [totals, conflicts] = [{ keys: 0, changes: 0, conflicts: 0 }, []];
  const onPage = (page) => {
    tally(totals, conflicts, page);
    bar.value = totals.keys;
    fill(status, `Undoing… ${count(totals.keys)} of ${count(keys, "key")}`);
  };
  const now = () => call("GET", "time", {}).catch(() => ({}));
  // Another undo may have run since the preview, under the same name.
  now().then(async ({ time: after = asOf }) => {
    const isFinished = await applyPages({ route: "undo", request: undo, at: undo.after, details, onPage });
    if (!isFinished) return fill(status, "Stopped. Preview again to finish: nothing is taken back twice.");
    const { time: through } = await now();
    const done = `Took back ${count(totals.changes, "change")} in ${count(totals.keys, "key")}`;
    bar.value = keys;
    fill(status, html("strong", {}, `${done}, and left ${count(totals.conflicts, "conflict")} alone.`));
    const links = [
      html("a", { href: link("keys", { prefix: prefix ?? key, db }) }, "See the keys"),
      html("a", { href: link("undo", { key, prefix, writer: "console", after, through, db }) }, "Undo this undo…"),
    ];
    const news = conflicts.length > 0 && html("p", {}, "These conflicts came after the preview.");
    details.append(html("div", {}, html("p", { class: "links" }, links), news, conflictList(conflicts, 0, db)));
  });
  queueMicrotask(() => status.focus());
  return panel(["Undoing ", data(decode(undo.writer ?? undo.user))], bar, status, details);
}
