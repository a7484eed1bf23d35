"""Keeps a Flask session in the cluster while the leader is killed."""

import redis
from failover import ONE, OTHER, rounds
from flask import Flask, session
from flask_session import Session


def browser_of(url):
    app = Flask(__name__)
    app.config.update(
        TESTING=True, SESSION_TYPE="redis", SESSION_REDIS=redis.from_url(url)
    )
    Session(app)

    @app.post("/basket/<int:item>")
    def add(item):
        session["basket"] = [*session.get("basket", []), item]
        return session["basket"]

    @app.post("/logout")
    def log_out():
        session.clear()
        return []

    return app.test_client()


# One user alternates between two web servers, which use different nodes.
browsers = [browser_of(ONE), browser_of(OTHER)]
for count in rounds():
    assert browsers[count % 2].post(f"/basket/{count}").json == list(range(count + 1))
    browsers[1].set_cookie("session", browsers[0].get_cookie("session").value)

store = redis.from_url(ONE)
[key] = store.keys("session:*")
assert store.ttl(key) > 0
browsers[0].post("/logout")
assert store.keys("session:*") == []
