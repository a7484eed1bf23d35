// The key view: one key's versions, and the difference between two of them.

import { difference } from "../diff.js";
import { html } from "../dom.js";
import { badge, data, decode, fromNanos, memberValue, summary, textOf, toNanos, valueOf, when } from "../format.js";
import { link, note } from "../route.js";
import { PAGE_ROWS, author, empty, form, loading, pagedTable, panel } from "../widgets.js";

/** @typedef {import("../widgets.js").Context} Context */
/** @typedef {import("../dom.js").Child} Child */

const MEMBER_HEADINGS = {
  hash: ["Field", "Value"],
  list: ["Element", "Index"],
  set: ["Member", "Present"],
  zset: ["Member", "Score"],
  stream: ["Entry", "Fields"],
};

/** @type {(context: Context) => Child} */
export function keyView(context) {
  const { parameters, get } = context;
  const key = parameters.key ?? "";
  const comparison = html("div", { id: "difference" });
  const tick = () => {
    for (const radio of timeline.querySelectorAll("input")) radio.checked = parameters[radio.name] === radio.value;
  };
  const compare = async () => {
    const turn = comparison.turn;
    const to = await versionAt(get, key, parameters.to);
    if (!to) return empty("There is nothing to compare.");
    const earlier = async () => (await get("versions", { key, before: to.updatedAt, limit: 1 })).entries[0];
    const from = await (parameters.from ? versionAt(get, key, parameters.from) : earlier());
    if (turn === comparison.turn) note(Object.assign(parameters, { from: from?.updatedAt, to: to.updatedAt }));
    tick();
    return versus(context, key, from?.updatedAt > to.updatedAt ? [to, from] : [from, to]);
  };

  const radio = (name, { updatedAt, version }) => {
    const onchange = () => {
      parameters[name] = updatedAt;
      loading(comparison, compare);
    };
    const attributes = { type: "radio", name, value: updatedAt, checked: parameters[name] === updatedAt, onchange };
    return html("input", { ...attributes, "aria-label": `Compare ${name} version ${version}` });
  };
  const fetchPage = async (cursor) => {
    const page = await get("versions", { key, limit: PAGE_ROWS, cursor });
    let next = /^\d+$/.test(cursor) ? fromNanos(BigInt(cursor)) : (await get("time")).time;
    const rows = page.entries.flatMap((entry) => {
      // An expiry writes no version. The key expired if no later version came before its deadline.
      const expiry = entry.expiresAt <= next && [["", "", "", when(entry.expiresAt), badge("EXPIRED"), "", ""]];
      const ttl = entry.expiresAt && html("div", { class: "quiet" }, "until ", when(entry.expiresAt));
      next = entry.updatedAt;
      const own = [entry.version, when(entry.updatedAt), badge(entry.op), author(entry), [summary(entry), ttl]];
      return [...(expiry || []), [radio("from", entry), radio("to", entry), ...own]];
    });
    return { rows, cursor: page.cursor };
  };
  const headings = ["From", "To", "Version#", "Time", "Op", "Writer", "Value"];
  const timeline = pagedTable({ headings, fetchPage, nothing: "This key has no retained history.", parameters });
  return [
    html("h1", {}, data(decode(key), 300)),
    form("key", parameters, [["key", "Key", ""]], "Open"),
    panel("Difference", loading(comparison, compare)),
    panel("Timeline", timeline),
  ];
}

/**
 * The newest version at a time, or the newest of all if no time is given.
 * @type {(get: import("../api.js").Get, key: string, at?: string) => Promise<any>}
 */
async function versionAt(get, key, at) {
  const time = at && (await get("time", { at })).time;
  try {
    return (await get("versions", { key, before: time && fromNanos(toNanos(time) + 1n), limit: 1 })).entries[0];
  } catch (refusal) {
    // The version that was alive at the watermark is kept, though its time cannot be read.
    const oldest = refusal.status === 410 && (await get("versions", { key, order: "oldest", limit: 1 })).entries[0];
    if (oldest?.updatedAt === time) return oldest;
    throw refusal;
  }
}

/** @type {(context: Context, key: string, versions: any[]) => Child} */
function versus({ get, parameters }, key, [from, to]) {
  const caption = (entry) =>
    entry
      ? html("p", {}, html("strong", {}, `Version ${entry.version} `), badge(entry.op), " by ", author(entry), " at ", when(entry.updatedAt))
      : html("p", { class: "quiet" }, "No version is retained from then");
  const deadline = (entry) =>
    from?.expiresAt !== to.expiresAt && html("p", {}, entry?.expiresAt ? ["Expires ", when(entry.expiresAt)] : "No deadline");
  const isAlive = (entry) => entry && !entry.deleted;
  const types = new Set([from, to].filter(isAlive).map((entry) => entry.type));
  const sharedType = types.size === 1 && [...types][0];
  const texts = difference(...[from, to].map((entry) => valueOf(entry, "value")));
  const contents = (entry, side) => {
    if (!isAlive(entry)) return empty(entry ? "Deleted" : "Nothing");
    if (!entry.type) return html("pre", { tabindex: 0 }, texts[side]);
    return sharedType ? html("p", {}, summary({ ...entry, changes: [] })) : members(get, { key, at: entry.updatedAt }, entry.type);
  };
  const side = (entry, index) => html("div", {}, caption(entry), contents(entry, index), isAlive(entry) && deadline(entry));
  const revert = from && link("revert", { key, at: from.updatedAt, db: parameters.db });
  return [
    html("div", { class: "sides" }, [from, to].map(side)),
    sharedType && members(get, { key, at: to.updatedAt, since: from?.updatedAt }, sharedType),
    revert && html("p", {}, html("a", { href: revert }, `Preview a revert to version ${from.version}`)),
  ];
}

/** @type {(get: import("../api.js").Get, which: import("../route.js").Parameters, type: string) => HTMLElement} */
function members(get, which, type) {
  const [name, value] = MEMBER_HEADINGS[type];
  const state = (tag, member) => member && !member.removed && html(tag, {}, type === "set" ? "yes" : data(memberValue(member), 2000));
  const states = (member) => {
    if (!which.since) return [state("span", member)];
    if (!member.before || member.removed || member.fields) return [state("del", member.before), state("ins", member)];
    const texts = difference(valueOf(member.before, "value"), valueOf(member, "value"));
    return texts.map((text) => html("bdi", { class: "data" }, text));
  };
  const row = (member) => [data(textOf(member, "member"), 2000), ...states(member)];
  const fetchPage = async (cursor) => {
    const page = await get("members", { ...which, limit: PAGE_ROWS, cursor });
    return { rows: page.members.map(row), cursor: page.cursor };
  };
  const headings = which.since ? [name, `${value} before`, `${value} after`] : [name, value];
  return pagedTable({ headings, fetchPage, nothing: which.since ? "No member differs." : "It has no members." });
}
