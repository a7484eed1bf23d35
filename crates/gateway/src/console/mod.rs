//! Serves the web console. It consists of static files, whose scripts call the routes under `/v1`
//! with the user's own login.

use axum::Router;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::routing::get;

/// The page loads nothing from other origins, cannot turn text into markup, and cannot be framed by
/// another page.
const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        [$((concat!("/console/", $name), include_str!($name))),*]
    };
}

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let files = files![
        "icon.svg",
        "style.css",
        "main.js",
        "api.js",
        "dom.js",
        "format.js",
        "route.js",
        "widgets.js",
        "chart.js",
        "diff.js",
        "repair.js",
        "views/changes.js",
        "views/cluster.js",
        "views/keys.js",
        "views/key.js",
        "views/login.js",
        "views/revert.js",
        "views/undo.js"
    ];
    let page = ("/", include_str!("index.html"));
    files.into_iter().chain([page]).fold(Router::new(), |routes, (path, contents)| {
        let content_type = match path.rsplit_once('.') {
            Some((_, "js")) => "text/javascript; charset=utf-8",
            Some((_, "css")) => "text/css; charset=utf-8",
            Some((_, "svg")) => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        let headers = [
            (CONTENT_TYPE, content_type),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (REFERRER_POLICY, "same-origin"),
            // The files of two releases must not be mixed.
            (CACHE_CONTROL, "no-cache"),
        ];
        routes.route(path, get((headers, contents)))
    })
}
