// The login view: asks for a user and a password.

import { logIn } from "../api.js";
import { fill, html } from "../dom.js";
import { problem } from "../widgets.js";

/** @type {(onLogin: () => void) => import("../dom.js").Child} */
export function loginView(onLogin) {
  const user = html("input", { name: "user", placeholder: "default", autocomplete: "username", autofocus: true });
  const password = html("input", { name: "password", type: "password", autocomplete: "current-password" });
  const outcome = html("div");
  const onsubmit = (event) => {
    event.preventDefault();
    logIn(user.value.trim() || "default", password.value).then(onLogin, (error) => fill(outcome, problem(error)));
  };
  const fields = [html("label", {}, "User", user), html("label", {}, "Password", password)];
  return html(
    "section",
    { class: "login" },
    html("h1", {}, "Log in"),
    html("p", { class: "quiet" }, "As you would with any other client."),
    html("form", { onsubmit }, fields, html("button", { class: "primary" }, "Log in")),
    outcome,
  );
}
