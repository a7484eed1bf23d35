apiVersion: v2
name: asofkv
description: A Redis-compatible cluster that loses no acknowledged write and keeps every key's history
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.32.0-0"
