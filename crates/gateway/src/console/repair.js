// What an undo and a revert share: the question before they start, and applying their pages under a
// hold.

import { call, pages } from "./api.js";
import { fill, html } from "./dom.js";
import { problem } from "./widgets.js";

/** @typedef {import("./dom.js").Child} Child */

const HOLD_RENEWAL_MS = 600_000;

/**
 * A button that asks before it calls `onConfirm`.
 * @type {(verb: string, object: string, explanation: Child, onConfirm: () => void) => Child}
 */
export function confirmation(verb, object, explanation, onConfirm) {
  const dialog = html(
    "dialog",
    { "aria-labelledby": "question" },
    html("h2", { id: "question" }, `${verb} ${object}?`),
    explanation,
    html(
      "div",
      { class: "actions" },
      html("button", { onclick: () => dialog.close() }, "Cancel"),
      html("button", { class: "danger", onclick: onConfirm }, verb),
    ),
  );
  return [html("button", { class: "danger", onclick: () => dialog.showModal() }, `${verb} ${object}…`), dialog];
}

/**
 * Applies all pages of a repair. The work is not tied to the view, so navigating away does not leave
 * it half done.
 * @param {object} repair
 * @param {"undo" | "revert"} repair.route
 * @param {any} repair.request
 * @param {string} repair.at The time from which history is needed.
 * @param {HTMLElement} repair.details The element that shows problems.
 * @param {(page: any) => void} repair.onPage
 * @returns {Promise<boolean>} Whether it has finished.
 */
export async function applyPages({ route, request, at, details, onPage }) {
  const prefix = request.prefix ?? request.key;
  // The hold has the name that the command line gives it, so either tool can finish what the other
  // began.
  const hold = `admin/holds/${route}:${prefix.match(/%..|./g)?.slice(0, 200).join("") ?? ""}@${at}%2F${request.db ?? 0}`;
  let heldAt = 0;
  const keepHolding = async () => {
    if (Date.now() - heldAt < HOLD_RENEWAL_MS) return;
    heldAt = Date.now();
    await call("PUT", hold, { at, prefix: `${prefix}*`, for: "1h", skipCompacted: "true" }).catch((refusal) => {
      if (![400, 403].includes(refusal.status)) throw refusal;
      fill(details, html("p", { class: "quiet" }, `There was no hold on this history: ${refusal.message}`));
    });
  };
  const warn = (event) => event.preventDefault();
  addEventListener("beforeunload", warn);
  try {
    for await (const page of pages((cursor) => keepHolding().then(() => call("POST", route, { ...request, cursor })))) {
      onPage(page);
    }
    await call("DELETE", hold, {}).catch(() => "It runs out by itself.");
    return true;
  } catch (error) {
    fill(details, problem(error));
    return false;
  } finally {
    removeEventListener("beforeunload", warn);
  }
}
