// The console's entry point, which shows the view that the URL names.

import { call, logOut, login } from "./api.js";
import { fill, html } from "./dom.js";
import { data } from "./format.js";
import { current, link } from "./route.js";
import { changesView } from "./views/changes.js";
import { clusterView } from "./views/cluster.js";
import { keyView } from "./views/key.js";
import { keysView } from "./views/keys.js";
import { loginView } from "./views/login.js";
import { revertView } from "./views/revert.js";
import { undoView } from "./views/undo.js";
import { empty } from "./widgets.js";

const VIEWS = { changes: changesView, keys: keysView, key: keyView, undo: undoView, revert: revertView, cluster: clusterView };
const TABS = { changes: "Changes", keys: "Keys", undo: "Undo", revert: "Revert", cluster: "Cluster" };

let shown = new AbortController();

/** @type {() => import("./dom.js").Child} */
function missingView() {
  return [html("h1", {}, "Not found"), empty("There is no such view.")];
}

/** @type {(asksForLogin: boolean) => void} */
function show(asksForLogin) {
  shown.abort();
  shown = new AbortController();
  const { signal } = shown;
  const { view, parameters } = current();
  const get = (route, given = {}) => call("GET", route, { db: parameters.db, ...given }, { signal });
  const named = Object.hasOwn(VIEWS, view) ? VIEWS[view] : missingView;
  const main = document.querySelector("main");
  fill(main, asksForLogin ? loginView(() => show(false)) : named({ parameters, get, signal }));
  showHeader(view === "key" ? "keys" : view, parameters.db, asksForLogin);

  const heading = main.querySelector("h1");
  document.title = `${heading.textContent} · AsofKV`;
  heading.tabIndex = -1;
  (main.querySelector("[autofocus]") ?? heading).focus();
}

/** @type {(view: string, db: string | undefined, asksForLogin: boolean) => void} */
function showHeader(view, db, asksForLogin) {
  const tab = ([name, label]) => html("a", { href: link(name, { db }), "aria-current": name === view && "page" }, label);
  fill(document.querySelector("nav"), Object.entries(TABS).map(tab));
  const user = login()?.user;
  const onclick = () => {
    logOut();
    show(!user);
  };
  const button = !asksForLogin && html("button", { onclick }, user ? "Log out" : "Log in");
  fill(document.querySelector("#login"), html("span", { class: "quiet" }, "Times are UTC"), user && data(user), button);
}

addEventListener("hashchange", () => show(false));
addEventListener("loginneeded", () => show(true));
show(false);
