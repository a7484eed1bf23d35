// Formats names, values, times and numbers for display.

import { html } from "./dom.js";
import { decodeBytes, encode, encodeBytes } from "./route.js";

/** Control characters, and the Unicode marks that hide or reverse text. */
const INVISIBLE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;
const NANOS_PER_MILLI = 1_000_000n;

/**
 * The argument is a binary string, with one byte in each character.
 * @type {(binary: string) => string}
 */
function spellBytes(binary) {
  return binary.replace(/[^ -~]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16).padStart(2, "0")}`);
}

/** @typedef {{raw: string, spell: (part: string) => string}} Value Escaping is deferred, because it takes seconds for megabytes. */

/**
 * Reads a field that a node sends either as text or, under a name that ends in `Base64`, encoded.
 * @type {(object: any, field: string) => Value}
 */
export function valueOf(object, field) {
  const base64 = object?.[`${field}Base64`];
  return base64 === undefined ? { raw: String(object?.[field] ?? ""), spell: String } : { raw: atob(base64), spell: spellBytes };
}

/**
 * The beginning of such a field. It is longer than any list displays.
 * @type {(object: any, field: string) => string}
 */
export function textOf(object, field) {
  const { raw, spell } = valueOf(object, field);
  return spell(raw.slice(0, 4000));
}

/**
 * The whole of such a field, encoded as a URL parameter.
 * @type {(object: any, field: string) => string}
 */
export function parameterOf(object, field) {
  const { raw, spell } = valueOf(object, field);
  return spell === String ? encode(raw) : encodeBytes(Array.from(raw, (byte) => byte.charCodeAt(0)));
}

/** @type {(parameter?: string) => string} */
export function decode(parameter = "") {
  const bytes = decodeBytes(parameter);
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    return spellBytes(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
  }
}

/** @type {(text: string, keepsLines?: boolean) => string} */
export function visible(text, keepsLines = false) {
  const spell = (character) =>
    keepsLines && "\n\t".includes(character)
      ? character
      : ({ "\n": "\\n", "\r": "\\r", "\t": "\\t" }[character] ?? `\\u{${character.codePointAt(0).toString(16)}}`);
  return text.replace(INVISIBLE, spell);
}

/**
 * Shows text from a user on one line.
 * @type {(text: string, limit?: number) => HTMLElement}
 */
export function data(text, limit = 160) {
  if (!text) return html("span", { class: "quiet" }, "(empty)");
  return html("bdi", { class: "data" }, visible(text.slice(0, limit)), text.length > limit && "…");
}

/** @type {(member: any) => string} */
export function memberValue(member) {
  const field = (pair) => `${textOf(pair, "name")}=${textOf(pair, "value")}`;
  return member.fields?.map(field).join(" ") ?? textOf(member, "value");
}

/**
 * Shows a version's value or, for a collection, the members that it changed.
 * @type {(entry?: any) => import("./dom.js").Child}
 */
export function summary(entry) {
  if (entry?.erased) return html("span", { class: "quiet" }, "erased");
  if (!entry || entry.deleted) return html("span", { class: "quiet" }, entry ? "deleted" : "none");
  if (!entry.type) return data(textOf(entry, "value"));
  const change = (member) => {
    const name = textOf(member, "member");
    if (member.removed) return `−${name}`;
    return entry.type === "set" ? `+${name}` : `${name}${entry.type === "list" ? "@" : "="}${memberValue(member)}`;
  };
  const changes = entry.changes.slice(0, 80).map(change).join(" ");
  return [html("span", { class: "quiet" }, `${entry.type} of ${count(entry.size)} `), changes && data(changes)];
}

/** @type {(name: string) => HTMLElement} */
export function badge(name) {
  return html("span", { class: `badge ${name.toLowerCase().split(" ")[0]}` }, name);
}

/** @type {(number: number, noun?: string) => string} */
export function count(number, noun) {
  return number.toLocaleString("en") + (noun ? ` ${noun}${number === 1 ? "" : "s"}` : "");
}

/** @type {(bytes: number) => string} */
export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(seconds: number) => string} */
export function duration(seconds) {
  const units = Object.entries({ d: 86400, h: 3600, min: 60, s: 1, ms: 0.001 });
  const [name, length] = units.find(([, length]) => seconds >= length && seconds % length === 0) ?? units.at(-1);
  return seconds ? `${Math.round(seconds / length)} ${name}` : "0";
}

/**
 * Returns nanoseconds as a `bigint`, because a JavaScript number would round them.
 * @type {(time: string) => bigint}
 */
export function toNanos(time) {
  return BigInt(Date.parse(`${time.slice(0, 19)}Z`)) * NANOS_PER_MILLI + BigInt(time.slice(20, 29));
}

/** @type {(nanos: bigint) => string} */
export function fromNanos(nanos) {
  const fraction = String(nanos % 1_000_000_000n).padStart(9, "0");
  return `${new Date(Number(nanos / NANOS_PER_MILLI)).toISOString().slice(0, 19)}.${fraction}Z`;
}

/**
 * Removes the trailing zeroes from a time.
 * @type {(time: string) => string}
 */
export function shortest(time) {
  return time.replace(/(\.\d*[1-9])0*Z$|\.0+Z$/, "$1Z");
}

/**
 * Formats a span of time. The second date is shown only if it differs from the first.
 * @type {(from: string, to: string) => string}
 */
export function stretch(from, to) {
  const [start, end] = [from, to].map((time) => shortest(time).slice(0, -1).replace("T", " "));
  return `${start} to ${end.slice(from.slice(0, 10) === to.slice(0, 10) ? 11 : 0)}`;
}

/** @type {(time: string) => HTMLElement} */
export function when(time) {
  const fraction = html("span", { class: "quiet" }, time.slice(19, 23));
  return html("time", { datetime: time, title: time }, time.slice(0, 19).replace("T", " "), fraction);
}
