// The building blocks of the views: forms, panels that load their contents, and paged tables.

import { logOut } from "./api.js";
import { fill, html } from "./dom.js";
import { data, decode, parameterOf, textOf } from "./format.js";
import { encode, go, link, note } from "./route.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {{parameters: Record<string, string>, get: import("./api.js").Get, signal: AbortSignal}} Context */

export const PAGE_ROWS = 50;

const ADVICE = {
  0: "Is it still running? Every node serves this console.",
  403: "Log in as a user who has that right.",
  410: "Retention has removed that history. Choose a later time.",
  503: "The cluster has no quorum, or this node is behind.",
};

/** @type {(text: Child) => HTMLElement} */
export function empty(text) {
  return html("p", { class: "empty" }, text);
}

/** @type {(error: Error & {status?: number}, retry?: () => void) => HTMLElement} */
export function problem(error, retry) {
  return html(
    "div",
    { class: "problem", role: "alert" },
    html("div", {}, html("strong", {}, error.message), html("div", {}, ADVICE[error.status])),
    retry && html("button", { onclick: retry }, "Try again"),
  );
}

/**
 * Shows the result of `load`, or its error. If two loads target one element, the later one wins.
 * @type {(element: HTMLElement, load: () => Promise<Child>) => HTMLElement}
 */
export function loading(element, load) {
  const turn = (element.turn = Symbol());
  const settle = (content) => {
    if (element.turn !== turn) return;
    element.removeAttribute("aria-busy");
    fill(element, content);
  };
  element.setAttribute("aria-busy", "true");
  if (!element.hasChildNodes()) fill(element, empty("Loading…"));
  load().then(settle, (error) => {
    if (error.status === 401) {
      logOut();
      dispatchEvent(new Event("loginneeded"));
    } else if (error.name !== "AbortError") {
      settle(problem(error, () => loading(element, load)));
    }
  });
  return element;
}

/** @type {(title: Child, ...children: Child[]) => HTMLElement} */
export function panel(title, ...children) {
  return html("section", {}, html("h2", {}, title), children);
}

/**
 * A table. A heading that ends in `#` marks a column of numbers.
 * @type {(headings: string[], rows: Child[][]) => HTMLElement}
 */
export function table(headings, rows) {
  const alignment = (column) => headings[column].endsWith("#") && "number";
  const heading = (text, column) => html("th", { scope: "col", class: alignment(column) }, text.replace(/#$/, ""));
  const row = (cells) => html("tr", {}, cells.map((cell, column) => html("td", { class: alignment(column) }, cell)));
  const head = html("thead", {}, html("tr", {}, headings.map(heading)));
  return html("div", { class: "table" }, html("table", {}, head, html("tbody", {}, rows.map(row))));
}

/**
 * @param {object} options
 * @param {string[]} options.headings
 * @param {(cursor?: string) => Promise<{rows: Child[][], cursor?: string}>} options.fetchPage
 * @param {Child} options.nothing What to say if there are no rows at all.
 * @param {Record<string, string>} [options.parameters] With these, the URL keeps the page.
 * @returns {HTMLElement}
 */
export function pagedTable({ headings, fetchPage, nothing, parameters }) {
  // Cursors only lead forward. The earlier cursors survive a reload, but are not part of a shared
  // URL.
  const wayBack = history.state?.cursors?.at(-1) === parameters?.cursor ? history.state?.cursors : undefined;
  const cursors = parameters?.cursor ? (wayBack ?? [undefined, parameters.cursor]) : [undefined];
  const rows = html("div");
  let next;
  // The `disabled` attribute is not used, because the button would lose the focus on the last page.
  const button = (label, turn) => {
    const onclick = ({ target }) => target.ariaDisabled === "false" && !rows.ariaBusy && (turn(), show());
    return html("button", { onclick }, label);
  };
  const buttons = [button("Previous", () => cursors.pop()), button("Next", () => cursors.push(next))];
  const pager = html("div", { class: "pager", hidden: true }, buttons);

  const load = async () => {
    buttons[0].ariaDisabled = String(cursors.length === 1);
    buttons[0].textContent = cursors.length === 2 ? "First" : "Previous";
    buttons[1].ariaDisabled = "true";
    pager.hidden = cursors.length === 1 && pager.hidden;
    let page = await fetchPage(cursors.at(-1));
    // A node ends a page after a fixed amount of work, even if the page is empty.
    while (!page.rows.length && page.cursor) page = await fetchPage(encode(page.cursor));
    next = page.cursor && encode(page.cursor);
    buttons[1].ariaDisabled = String(!next);
    pager.hidden = cursors.length === 1 && !next;
    return page.rows.length ? table(headings, page.rows) : empty(cursors.length > 1 ? "There are no more." : nothing);
  };
  const show = () => {
    if (parameters) note({ cursor: cursors.at(-1) }, { cursors });
    loading(rows, load);
  };
  return html("div", {}, loading(rows, load), pager);
}

/**
 * A paged table of items that are already loaded.
 * @type {<T>(headings: string[], items: T[], row: (item: T) => Child[], nothing?: string) => HTMLElement}
 */
export function pagedRows(headings, items, row, nothing) {
  const fetchPage = async (cursor = "0") => {
    const end = Number(cursor) + PAGE_ROWS;
    return { rows: items.slice(Number(cursor), end).map(row), cursor: end < items.length ? String(end) : undefined };
  };
  return pagedTable({ headings, fetchPage, nothing });
}

/**
 * A form for a view's parameters. Each field is given as a name, a label and a hint.
 * @type {(view: string, parameters: Record<string, string>, fields: string[][], action: string) => HTMLFormElement}
 */
export function form(view, parameters, fields, action) {
  const input = ([name, label, placeholder]) => {
    const attributes = { name, placeholder, value: decode(parameters[name]), spellcheck: "false", autocomplete: "off" };
    return html("label", {}, label, html("input", attributes));
  };
  const option = (_, db) => html("option", { selected: String(db) === parameters.db }, db);
  const database = html("select", { name: "db" }, Array.from({ length: 16 }, option));
  const onsubmit = (event) => {
    event.preventDefault();
    // An input cannot hold arbitrary bytes, so an unchanged input keeps its original parameter.
    const value = (name) => {
      const { value, defaultValue } = event.target.elements[name];
      const isUntouched = value === defaultValue.replace(/[\r\n]/g, "") && name in parameters;
      return isUntouched ? parameters[name] : encode(value) || undefined;
    };
    const db = database.value === "0" ? undefined : database.value;
    go(view, { ...Object.fromEntries(fields.map(([name]) => [name, value(name)])), db });
  };
  const submit = html("button", { class: "primary" }, action);
  return html("form", { onsubmit }, fields.map(input), html("label", { class: "narrow" }, "Database", database), submit);
}

/**
 * Replaces relative times such as `-1h` with absolute ones, so that the URL shows the same data
 * later.
 * @type {(form: HTMLFormElement, parameters: Record<string, string>, times: Record<string, string>) => void}
 */
export function pin(form, parameters, times) {
  note(times);
  Object.assign(parameters, times);
  for (const [name, time] of Object.entries(times)) form.elements[name]?.setAttribute("value", time);
}

/** @type {(entry: any, parameters: import("./route.js").Parameters) => HTMLElement} */
export function keyLink(entry, parameters) {
  return html("a", { href: link("key", { key: parameterOf(entry, "key"), ...parameters }) }, data(textOf(entry, "key")));
}

/** @type {(entry: any) => Child} */
export function author({ writer, user }) {
  return [data(writer, 60), user !== "default" && [html("span", { class: "quiet" }, " as "), data(user, 60)]];
}
