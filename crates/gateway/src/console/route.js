// Routing. The URL's fragment holds the view and its parameters, like
// `#/keys?prefix=price:&at=-5m`.
//
// Keys are bytes rather than text, so parameters stay percent-encoded from the URL to the node.

/** @typedef {Record<string, string | number | undefined>} Parameters */

/** @type {(bytes: Iterable<number>) => string} */
export function encodeBytes(bytes) {
  const encode = (byte) => {
    const character = String.fromCharCode(byte);
    return /[\w:.-]/.test(character) ? character : `%${byte.toString(16).padStart(2, "0").toUpperCase()}`;
  };
  return Array.from(bytes, encode).join("");
}

/** @type {(text: string) => string} */
export function encode(text) {
  return encodeBytes(new TextEncoder().encode(text));
}

/** @type {(encoded: string) => Uint8Array} */
export function decodeBytes(encoded) {
  const parts = encoded.split(/%([0-9a-f]{2})/i);
  const bytes = (part, index) => (index % 2 ? [parseInt(part, 16)] : [...new TextEncoder().encode(part)]);
  return Uint8Array.from(parts.flatMap(bytes));
}

/** @type {(parameters: Parameters) => string} */
export function query(parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value !== undefined);
  return given.length ? `?${given.map((pair) => pair.join("=")).join("&")}` : "";
}

/** @type {(view: string, parameters?: Parameters) => string} */
export function link(view, parameters = {}) {
  return `#/${view}${query(parameters)}`;
}

/** @type {() => {view: string, parameters: Record<string, string>}} */
export function current() {
  const [, view, pairs = ""] = location.hash.match(/^#?\/?([^?]*)\??(.*)/s);
  const entry = (pair) => {
    const [, name, value] = pair.match(/^([^=]*)=?(.*)/s);
    const encoded = encodeBytes(decodeBytes(value));
    // `user:*` means `user:`, as it does on the command line.
    return [name, name === "prefix" ? encoded.replace(/(%2A)+$/, "") : encoded];
  };
  const given = pairs.split("&").map(entry).filter(([name, value]) => value || name === "key");
  return { view: view || "changes", parameters: Object.fromEntries(given) };
}

/**
 * Updates the URL without redrawing the page.
 * @type {(changed: Parameters, state?: unknown) => void}
 */
export function note(changed, state = history.state) {
  const { view, parameters } = current();
  history.replaceState(state, "", link(view, { ...parameters, ...changed }));
}

/** @type {(view: string, parameters: Parameters) => void} */
export function go(view, parameters) {
  if (location.hash === link(view, parameters)) {
    dispatchEvent(new HashChangeEvent("hashchange"));
  } else {
    location.hash = link(view, parameters);
  }
}
