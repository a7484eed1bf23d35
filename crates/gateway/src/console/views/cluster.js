// The cluster view: the members, this node's storage tiers, and how far back history goes.

import { html } from "../dom.js";
import { badge, count, data, duration, size, textOf, when } from "../format.js";
import { loading, pagedRows, panel, problem, table } from "../widgets.js";

/** @typedef {import("../dom.js").Child} Child */

const REFRESH_MS = 2000;

/** @type {(context: import("../widgets.js").Context) => Child} */
export function clusterView({ get, signal }) {
  const status = html("div", { class: "steady" });
  const refresh = () => loading(status, async () => overview(await get("cluster")));
  // Redrawing would remove text that the user is selecting, or a button that is about to be
  // pressed.
  const isInUse = () => !getSelection().isCollapsed || status.contains(document.activeElement);
  const timer = setInterval(() => document.hidden || status.ariaBusy || isInUse() || refresh(), REFRESH_MS);
  signal.addEventListener("abort", () => clearInterval(timer));
  return [html("h1", {}, "Cluster"), refresh(), loading(html("div"), async () => retention(await get("admin/retention")))];
}

/** @type {(cluster: any) => Child} */
function overview({ name, clusterVersion, leader, hasQuorum, term, logTime, keys, members, tiers }) {
  const total = (figure, label) => html("div", {}, html("strong", {}, figure), label);
  const answering = members.filter(({ lag }) => lag !== null).length;
  const member = ({ name, role, address, release, appliedIndex, lag }) =>
    lag === null
      ? [data(name), badge("silent"), data(address), "", "", ""]
      : [data(name), badge(role === "leader" && !hasQuorum ? "cut off" : role), data(address), data(release), count(appliedIndex), count(lag)];
  const tier = (label, { versions, bytes, status }) =>
    status === "none" ? [[label, html("span", { class: "quiet" }, " not set up")], "", ""] : [label, count(versions), size(bytes)];
  const trouble = [
    !(leader && hasQuorum) && "This node has no quorum. It answers only about the past.",
    tiers.archive.status.startsWith("failing") && `The archive is ${tiers.archive.status}`,
  ];
  const byName = members.toSorted((one, other) => one.name.localeCompare(other.name));
  const tierRows = [tier("RAM", tiers.ram), tier("Disk", tiers.disk), tier("Archive", tiers.archive)];
  return [
    trouble.map((message) => message && problem(new Error(message))),
    html(
      "section",
      { class: "totals" },
      total(`${answering} of ${members.length}`, "members answer"),
      total(leader && hasQuorum ? data(leader) : "Nobody", `leads, in term ${term}`),
      total(count(keys), "live keys"),
      total(logTime.slice(11, 19), "log time"),
      total(String(clusterVersion), "cluster version"),
    ),
    html(
      "div",
      { class: "columns" },
      panel("Members", table(["Name", "Role", "Peer address", "Release", "Applied#", "Lag, entries#"], byName.map(member))),
      panel(["Tiers ", html("span", { class: "quiet" }, "of ", data(name))], table(["Tier", "Versions#", "Size#"], tierRows)),
    ),
  ];
}

/** @type {(retention: any) => Child} */
function retention({ watermarks, holds }) {
  const prefix = (listed) => (textOf(listed, "prefix") ? data(textOf(listed, "prefix")) : "every key");
  const watermark = (listed) => [
    prefix(listed),
    listed.retentionSeconds === null ? "for ever" : duration(listed.retentionSeconds),
    listed.time.startsWith("1970") ? "the beginning" : when(listed.time),
  ];
  const hold = (listed) => [data(textOf(listed, "name")), prefix(listed), when(listed.at), listed.expiresAt ? when(listed.expiresAt) : "it is released"];
  return html(
    "div",
    { class: "columns" },
    panel("Holds", pagedRows(["Name", "Prefix", "From", "Until"], holds, hold, "No history is on hold.")),
    panel("Watermarks", pagedRows(["Prefix", "Retention", "Readable from"], watermarks, watermark)),
  );
}
