// Calls the HTTP API of the node that served the page. The login is stored for this tab only.

import { encode, query } from "./route.js";

const LOGIN = "asofkv-login";

class Refusal extends Error {
  /** @param {number} status 0 if no answer came. @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @type {() => {user: string, authorization: string} | null} */
export function login() {
  return JSON.parse(sessionStorage.getItem(LOGIN));
}

/** @type {(user: string, password: string) => Promise<void>} */
export async function logIn(user, password) {
  const pair = String.fromCharCode(...new TextEncoder().encode(`${user}:${password}`));
  const authorization = `Basic ${btoa(pair)}`;
  // This route needs no quorum, and even a refusal for lack of rights proves that the password is
  // right.
  await call("GET", "cluster", {}, { authorization }).catch((refusal) => {
    if (refusal.status !== 403) throw refusal;
  });
  sessionStorage.setItem(LOGIN, JSON.stringify({ user, authorization }));
}

/** @type {() => void} */
export function logOut() {
  sessionStorage.removeItem(LOGIN);
}

/**
 * @param {string} method
 * @param {string} route Under `/v1/`.
 * @param {import("./route.js").Parameters} parameters
 * @param {{signal?: AbortSignal, authorization?: string}} options
 * @returns {Promise<any>}
 */
export async function call(method, route, parameters, { signal, authorization = login()?.authorization } = {}) {
  const headers = { "x-writer": "console", ...(authorization && { authorization }) };
  let response, body;
  try {
    // If the browser managed the credentials, it would answer a 401 with its own login dialog.
    response = await fetch(`v1/${route}${query(parameters)}`, { method, headers, signal, credentials: "omit" });
    body = await response.json();
  } catch {
    signal?.throwIfAborted();
    const problem = response ? `The node answered with the status ${response.status}.` : "The node does not answer.";
    throw new Refusal(response?.status ?? 0, problem);
  }
  if (!response.ok) throw new Refusal(response.status, body.error);
  return body;
}

/** @typedef {(route: string, parameters?: import("./route.js").Parameters) => Promise<any>} Get */

/**
 * Fetches every page of a listing.
 * @type {(fetchPage: (cursor?: string) => Promise<any>) => AsyncGenerator<any>}
 */
export async function* pages(fetchPage) {
  let cursor;
  do {
    const page = await fetchPage(cursor);
    yield page;
    cursor = page.cursor && encode(page.cursor);
  } while (cursor);
}
