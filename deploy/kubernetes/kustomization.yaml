# Needs the Secret `asofkv`, with the keys `password` and `peer-secret`: see docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - asofkv.yaml

images:
  - name: asofkv
    newName: asofkv # Where you have pushed what `make image` built.
    newTag: latest

replicas:
  - name: asofkv
    count: 3 # An odd number of at least 3.
