# TLS for clients, and mutual TLS between the pods. Needs two more Secrets, each with `tls.crt`,
# `tls.key` and `ca.crt`: see "TLS" in docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../kubernetes

patches:
  - path: statefulset.yaml
