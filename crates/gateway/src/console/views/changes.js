// The changes view: a chart of versions by writer over time, and a list for the selected range.

import { pages } from "../api.js";
import { Chart, roundSpan } from "../chart.js";
import { fill, html } from "../dom.js";
import { badge, count, data, decode, duration, fromNanos, parameterOf } from "../format.js";
import { shortest, stretch, summary, toNanos, when } from "../format.js";
import { link, note } from "../route.js";
import { PAGE_ROWS, author, empty, form, keyLink, loading, pagedTable, panel, pin } from "../widgets.js";

/** @typedef {import("../widgets.js").Context} Context */
/** @typedef {{start: bigint, step: bigint, bars: number, end: bigint}} Axis */

const BARS = 180;
const HOUR = 3_600_000_000_000n;
const COLOURS = 7;
const RANGES = { "15m": "15 minutes", "1h": "hour", "6h": "6 hours", "24h": "day", "7d": "week" };
const FIELDS = [
  ["after", "After", "an hour before"],
  ["through", "Through", "now"],
  ["prefix", "Prefix", "every key"],
  ["writer", "Writer", "anyone"],
];

/** @type {(context: Context) => import("../dom.js").Child} */
export function changesView(context) {
  const { parameters, get } = context;
  const filters = form("changes", parameters, FIELDS, "Show");
  const { prefix, writer, db } = parameters;
  const range = ([ago, name]) => html("a", { href: link("changes", { after: `-${ago}`, prefix, writer, db }) }, name);

  const load = async () => {
    const resolve = async (at) => toNanos((await get("time", { at })).time);
    const end = await resolve(parameters.through ?? "now");
    const after = parameters.after ? await resolve(parameters.after) : end - HOUR;
    if (after >= end) throw new Error("The first time must be earlier than the second.");
    const step = roundSpan(end - after, BARS);
    const start = after - (after % step);
    pin(filters, parameters, { after: shortest(fromNanos(start)), through: shortest(fromNanos(end)) });
    return explorer(context, { start, step, end, bars: Number((end - start + step - 1n) / step) });
  };
  const ranges = html("span", { class: "links" }, "Last", Object.entries(RANGES).map(range));
  return [html("div", { class: "title" }, html("h1", {}, "Changes"), ranges), filters, loading(html("div"), load)];
}

/** @type {(context: Context, axis: Axis) => Promise<import("../dom.js").Child>} */
async function explorer(context, axis) {
  const { parameters, get } = context;
  const { after, through, prefix } = parameters;
  const counting = pages((cursor) => get("activity", { after, through, prefix, step: `${axis.step}ns`, cursor }));
  const first = (await counting.next()).value;

  const list = html("div");
  const showList = () => fill(list, changeList(context));
  const chart = new Chart(axis, (bars) => {
    const edge = (bar) => axis.start + axis.step * BigInt(bar);
    const time = (bar) => shortest(fromNanos(edge(bar) < axis.end ? edge(bar) : axis.end));
    const chosen = { from: bars ? time(bars[0]) : undefined, to: bars ? time(bars[1] + 1) : undefined, cursor: undefined };
    note(Object.assign(parameters, chosen));
    showList();
  });
  if (parameters.from && parameters.to) {
    const [from, to] = await Promise.all([parameters.from, parameters.to].map((at) => get("time", { at })));
    note(Object.assign(parameters, { from: shortest(from.time), to: shortest(to.time) }));
    chart.choose([toNanos(from.time), toNanos(to.time) - 1n].map((time) => Number((time - axis.start) / axis.step)));
  }
  showList();

  const [legend, status, byWriter] = [html("div", { class: "legend" }), html("div", { class: "status" }), new Map()];
  const add = (page) => {
    for (const series of page.series) {
      const writer = parameterOf(series, "writer");
      if (!byWriter.has(writer)) byWriter.set(writer, new Array(axis.bars).fill(0));
      for (const [bar, versions] of Object.entries(series.counts)) byWriter.get(writer)[bar] += versions;
    }
    const series = ranked(byWriter, parameters.writer);
    chart.draw(series);
    fill(legend, series.map((one) => legendItem(one, parameters)));
    fill(status, page.cursor && ["Counting… so far up to ", when(page.countedThrough)]);
  };
  add(first);
  if (!byWriter.size && !first.cursor) return panel("Changes by writer", empty("Nothing was written in this time."));
  loading(status, async () => {
    for await (const page of counting) add(page);
    return toNanos(first.watermark) > axis.start && ["History is kept only from ", when(first.watermark), " on."];
  });
  const title = ["Changes by writer ", html("span", { class: "quiet" }, `per ${duration(Number(axis.step) / 1e9)}`)];
  return [panel(title, legend, html("div", { class: "scrolls" }, chart.picture), chart.readout, status), list];
}

/**
 * Gives a colour to the selected writer and to those with the highest peaks. All others share one
 * series.
 * @type {(byWriter: Map<string, number[]>, chosen?: string) => any[]}
 */
function ranked(byWriter, chosen) {
  const sum = (numbers) => numbers.reduce((sum, number) => sum + number, 0);
  const all = [...byWriter].map(([writer, counts]) => ({ writer, name: decode(writer), counts, total: sum(counts) }));
  all.sort((one, other) => Math.max(...other.counts) - Math.max(...one.counts));
  const isNamed = ({ writer }, rank) => rank < COLOURS - 1 || writer === chosen;
  const series = all.filter(isNamed).map((one, rank) => ({ ...one, colour: `colour${rank}` }));
  const others = all.filter((one, rank) => !isNamed(one, rank));
  if (others.length) {
    const counts = others[0].counts.map((_, bar) => sum(others.map((one) => one.counts[bar])));
    series.push({ name: count(others.length, "other"), counts, total: sum(counts), colour: "others" });
  }
  return series.map((one) => (chosen && one.writer !== chosen ? { ...one, colour: `${one.colour} dimmed` } : one));
}

/** @type {(series: any, parameters: Record<string, string>) => HTMLElement} */
function legendItem({ writer, name, total, colour }, parameters) {
  const label = [html("i", { class: colour }), data(name, 40), html("span", { class: "quiet" }, count(total))];
  if (writer === undefined) return html("span", {}, label);
  const isChosen = writer === parameters.writer;
  // The selected range may change after the link is created.
  const target = () => link("changes", { ...parameters, cursor: undefined, writer: isChosen ? undefined : writer });
  const refresh = ({ currentTarget }) => (currentTarget.href = target());
  return html("a", { href: target(), "aria-current": isChosen && "true", onclick: refresh, onpointerdown: refresh }, label);
}

/**
 * Like the chart, the list starts at the watermark. The error names the watermark, which keeps
 * advancing.
 * @type {(get: import("../api.js").Get, which: import("../route.js").Parameters, tries?: number) => Promise<any>}
 */
function retainedChanges(get, which, tries = 4) {
  return get("changes", which).catch((refusal) => {
    const after = refusal.status === 410 && refusal.message.match(/\d{4}-\S+Z/)?.[0];
    if (!after || which.cursor || tries === 1 || Date.parse(after) > Date.parse(which.through)) throw refusal;
    return retainedChanges(get, { ...which, after }, tries - 1);
  });
}

/** @type {(context: Context) => HTMLElement} */
function changeList({ parameters, get }) {
  const { from, to, prefix, writer, db } = parameters;
  const [after, through] = from && to ? [from, to] : [parameters.after, parameters.through];
  const row = (entry) => [when(entry.updatedAt), keyLink(entry, { to: entry.updatedAt, db }), badge(entry.op), author(entry), summary(entry)];
  const fetchPage = async (cursor) => {
    const page = await retainedChanges(get, { after, through, prefix, writer, limit: PAGE_ROWS, cursor });
    return { rows: page.entries.map(row), cursor: page.cursor };
  };
  const action = (label, view, given, kind = "") =>
    html("a", { class: `button ${kind}`, href: link(view, { ...given, prefix, db }) }, label);
  const actions = from && to && [
    action("Zoom in", "changes", { after, through, writer }),
    action("Keys before this", "keys", { at: after }),
    action("Revert to before this…", "revert", { at: after, writer }),
    action(writer ? "Undo these changes…" : "Undo a writer…", "undo", { after, through, writer }, "primary"),
  ];
  const title = from && to ? stretch(from, to) : "All changes, oldest first";
  return html(
    "section",
    { id: "changes" },
    html("div", { class: "title" }, html("h2", {}, title), html("span", { class: "actions" }, actions)),
    pagedTable({ headings: ["Time", "Key", "Op", "Writer", "Value"], fetchPage, nothing: "No changes match.", parameters }),
  );
}
